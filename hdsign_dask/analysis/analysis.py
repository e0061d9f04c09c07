"""A checked request, from its plan to its labelled result."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from hdsign_dask.analysis import assumptions, results
from hdsign_dask.analysis.cohort import Cohort, Namer
from hdsign_dask.analysis.question.alignment import null_location
from hdsign_dask.analysis.question.comparing import design_of
from hdsign_dask.analysis.question.feature_weights import FeatureWeights
from hdsign_dask.analysis.question.groups import Groups
from hdsign_dask.analysis.settling import settled
from hdsign_dask.engine.kinds.catalogue import kind_of
from hdsign_dask.engine.planning.plan import Plan
from hdsign_dask.engine.planning.planner import make_plan
from hdsign_dask.engine.planning.problem import Problem, Subsets
from hdsign_dask.engine.routes.findings import Findings
from hdsign_dask.engine.routes.run import lay_out
from hdsign_dask.engine.runtime.faults import Fault
from hdsign_dask.engine.runtime.graph import Graph
from hdsign_dask.engine.runtime.heap import give_back
from hdsign_dask.engine.runtime.resources import Resources, active_client
from hdsign_dask.errors import InputError
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import Options, is_list
from hdsign_dask.stats.outcome import Status, blank


@dataclass(frozen=True)
class Request:
    """The data and the options that a test, a screen and a table of contributions share."""

    cohort: Cohort
    groups: Groups
    mu: float | Array
    options: Options
    weight_dim: bool
    weights: FeatureWeights | None = None
    time: Hashable | None = None
    """The coordinate that `Options.times` is from."""

    @staticmethod
    def of_call(x: Any, arguments: Mapping[str, Any]) -> "Request":
        """From the ``arguments`` of a public function, or from the same keys of a pipeline."""
        options = Options.of_call(arguments)
        cohort = Cohort.of(x, arguments.get("sample_dim"), arguments.get("feature_dim"))
        groups = Groups.of(arguments.get("by"), cohort)
        options = replace(options, design=design_of(arguments, cohort, groups, options))
        if options.alternative == "directional" and options.design and options.design.widths[1] > 1:
            raise InputError(
                f"alternative 'directional' needs two groups or a trend, and compare "
                f"{options.design.tested.name!r} has {options.design.widths[1] + 1} groups."
            )
        if check_size := kind_of(options).check_size:
            check_size(max(map(len, groups.rows)))
        location = null_location(arguments.get("mu", 0.0), cohort, options.nan_policy)
        weights = FeatureWeights.of(arguments.get("feature_weights"), cohort)
        time, times = assumptions.find_time(cohort)
        options = replace(options, weighted=weights is not None, times=times)
        listed = is_list(arguments.get("weight"))
        return Request(cohort, groups, location, options, listed, weights, time)

    def naming_at_most(self, n_features: int) -> "Request":
        """With no more ``leading`` features than a test can have."""
        leading = min(self.options.leading, max(n_features, 1))
        return replace(self, options=replace(self.options, leading=leading))

    def problem(self, subsets: Subsets | None = None) -> Problem:
        source = self.cohort.source()
        absent, design = self.cohort.missed_visits(), self.options.design
        if design is not None and not design.complete.all():
            lacking = np.broadcast_to(~design.complete, (source.n_cells, source.n_rows))
            absent = lacking if absent is None else absent | lacking
        weights, options = self.weights and self.weights.values, self.options.staged()
        return Problem(source, self.groups.rows, self.mu, options, subsets, absent, weights)

    def shape(self, n_sets: int) -> tuple[int, int, int, int]:
        """Cells, groups, sets and weights."""
        cells = math.prod(self.cohort.x.sizes[dim] for dim in self.cohort.kept_dims)
        return cells, len(self.groups.rows), n_sets, len(self.options.labels)

    def frame(self, taken: set[str], **sets: Any) -> results.Frame:
        """With the dim ``set`` if its ``labels`` and ``more`` coordinates are given."""
        frame = results.Frame.of(self.cohort, self.groups, taken)
        if sets:
            frame.add("set", **sets)
        if self.weight_dim:
            frame.add("weight", self.options.labels)
        return frame

    def attributes(self) -> dict[str, Any]:
        weights = {"feature_weights": self.weights.name} if self.weights else {}
        return results.attributes(self.cohort, self.groups, self.options, self.mu) | weights

    @contextmanager
    def naming_faults(self) -> Iterator[None]:
        try:
            yield
        except Fault as fault:
            raise InputError(fault.worded(Namer(self.cohort))) from None


@dataclass(frozen=True)
class Tabulator:
    """Turns findings into the arrays of a result. It runs as the last task of a lazy one."""

    options: Options
    shape: tuple[int, ...]
    """Cells, groups, sets and weights."""
    namer: Namer

    def _spread(self, findings: Findings | None, tested: Array) -> tuple[Array, dict[str, Array]]:
        """The table of outcomes, and the labels of the leading features in its shape."""
        table, codes = blank(self.shape), np.zeros((*self.shape, self.options.leading), int)
        if findings is not None:
            cells, groups, subsets = findings.jobs.T
            table[cells, groups, tested[subsets]] = findings.outcomes
            if findings.leading is not None:
                codes[cells, groups, tested[subsets]] = findings.leading
        return table, results.leading_labels(codes, self.namer) if self.options.leading else {}

    def __call__(self, findings: Findings | None) -> dict[str, Array]:
        table, leading = self._spread(findings, np.zeros(1, int))
        if np.all(table["status"] == Status.NO_FEATURES):
            cause = "has no spread" if table["n_constant"].any() else "has a missing value"
            raise InputError(f"There are no features left to test: every one {cause}.")
        if np.isin(table["status"], (Status.TOO_FEW_SAMPLES, Status.NO_FEATURES)).all():
            raise InputError(
                f"The test needs at least {kind_of(self.options).min_samples} samples, and "
                f"at most {table['n_samples'].max()} are left in any group once "
                "those with missing values are omitted."
            )
        if np.isin(table["status"], (Status.DESIGN_FAILED, Status.NO_FEATURES)).all():
            raise InputError(
                "The design fails once the samples with missing values are omitted, which leaves "
                f"{table['comparison'].flat[0] or 'none'}: a group is lost or has one sample, or "
                "the covariates leave too little. Try nan_policy 'omit_features'."
            )
        return results.columns(table, self.options) | leading


@dataclass
class Analysis:
    request: Request
    subsets: Subsets | None
    tabulator: Tabulator
    frame: results.Frame
    per_set: dict[str, Any] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)
    tested: Array = field(default_factory=lambda: np.zeros(1, int))
    """The place of each of ``subsets`` among the sets of the result."""

    @cached_property
    def problem(self) -> Problem:
        return self.request.problem(self.subsets)

    def plan(self, resources: Resources, *, own_threads: bool = False, lazy: bool = False) -> Plan:
        if self.subsets is not None and len(self.subsets) == 0:
            return Plan(self.problem, resources, [])
        return make_plan(replace(self.problem, lazy=lazy), resources, fewer_threads=own_threads)

    def run(self, memory: str | int | None = None, compute: bool = True) -> xr.Dataset:
        own_threads = compute and active_client() is None
        resources, source = Resources.find(memory), self.problem.source
        plan = self.plan(resources, own_threads=own_threads, lazy=not compute)
        again = compute and plan.bytes_read > source.n_cells * source.cell_bytes
        if (again or self.request.options.fits_scales) and not source.repeats:
            request = replace(self.request, cohort=settled(self.request.cohort, resources))
            return replace(self, request=request).run(memory, compute)
        return self.run_plan(plan, compute)

    def run_plan(self, plan: Plan, compute: bool = True) -> xr.Dataset:
        options = self.request.options
        lazy = not compute and not options.fits_scales and bool(plan.passes)
        graph = Graph(lazy=lazy, threads=plan.resources.threads)
        types = results.variables(options, screen=self.subsets is not None)
        data = (self._lazy if lazy else self._computed)(graph, plan, types)
        attrs = self.request.attributes() | self.attrs | {"route": " + ".join(plan.routes)}
        result = self.frame.dataset(data | self.per_set, attrs)
        if compute:
            return result.load()
        return result if lazy else result.chunk()

    def _lazy(self, graph: Graph, plan: Plan, types: dict[str, Any]) -> dict[str, Any]:
        assumptions.check_sizes(self.request.options, self.request.groups.rows)
        unwrap = Unwrap(Namer(self.request.cohort), self.tabulator)
        table = graph.last(unwrap.result, lay_out(graph, plan))
        shape = tuple(self.frame.sizes.values())
        first, whole = (0,) * len(shape), [[size] for size in shape]
        return {
            name: graph.array({first: graph.last(_column, table, name, shape)}, whole, dtype)
            for name, dtype in types.items()
        }

    def _computed(self, graph: Graph, plan: Plan, types: dict[str, Any]) -> dict[str, Any]:
        with self.request.naming_faults():
            findings = graph.compute(lay_out(graph, plan)) if plan.passes else None
        if len(plan.passes) > 1:
            give_back()
        columns = self.tabulator(findings)
        if findings is not None:
            request = self.request
            run = assumptions.Run(request.cohort, request.groups, request.options, findings)
            run.check(request.mu, request.time, self.attrs.get("min_size", 0))
        return {name: _column(columns, name, tuple(self.frame.sizes.values())) for name in types}


@dataclass(frozen=True)
class Unwrap:
    """The end of a lazy graph: raise the fault that came instead of a value, with labels."""

    namer: Namer
    then: Callable[[Any], Any] | None = None

    def result(self, value: Any) -> Any:
        if isinstance(value, Fault):
            raise InputError(value.worded(self.namer))
        return value if self.then is None else self.then(value)


def _column(columns: dict[str, Array], name: str, shape: tuple[int, ...]) -> Array:
    return columns[name].reshape(shape)
