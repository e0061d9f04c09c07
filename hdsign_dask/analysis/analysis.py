"""Run a checked request: plan it, lay it into a graph, compute it and label the results."""

import os
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from hdsign_dask.analysis import assumptions, tables
from hdsign_dask.analysis.cohort import Namer
from hdsign_dask.analysis.materialising import materialised
from hdsign_dask.analysis.request import Request
from hdsign_dask.engine.blocks.scratch import Scratch
from hdsign_dask.engine.blocks.stored_array import confirm_unchanged
from hdsign_dask.engine.planning.plan import Plan
from hdsign_dask.engine.planning.planner import make_plan
from hdsign_dask.engine.planning.problem import Problem, Subsets
from hdsign_dask.engine.routes.background import with_background
from hdsign_dask.engine.routes.run import lay_out
from hdsign_dask.engine.runtime.faults import Fault
from hdsign_dask.engine.runtime.graph import Graph
from hdsign_dask.engine.runtime.heap import give_back
from hdsign_dask.engine.runtime.resources import Resources, active_client
from hdsign_dask.errors import InputError, warn
from hdsign_dask.stats import Array
from hdsign_dask.stats.results import Results

T = TypeVar("T")
Place = str | os.PathLike[str] | None
"""The folder for scratch space, or None for the system's temporary folder."""

Tabulate = Callable[[Results | None], dict[str, Array]]
"""Turns results into the variables of the table. It runs as the last task of a lazy result."""


@dataclass
class Analysis:
    """A test or a screen that is ready to run."""

    request: Request
    subsets: Subsets | None
    """The sets to test, or None for one test of all features."""
    tabulate: Tabulate
    frame: tables.Frame
    per_set: dict[str, Any] = field(default_factory=dict)
    """The variables of a screen that do not depend on the data."""
    attrs: dict[str, Any] = field(default_factory=dict)
    tested: Array = field(default_factory=lambda: np.zeros(1, int))
    """The place of each of ``subsets`` among the sets of the result."""
    owners: Array | None = None
    """The group of ``by`` that each of ``subsets`` belongs to, if each has features of its own."""
    feature_names: Array | None = None
    """The names by which the sets know the features, where those are not their labels."""

    @cached_property
    def problem(self) -> Problem:
        return replace(self.request.problem(self.subsets), owners=self.owners)

    @property
    def n_sets(self) -> int:
        """The length of the result's dim ``set``, which is 1 for a test."""
        return self.frame.sizes["set"] if self.per_set else 1

    def subset_of(self, group: int, place: int) -> int:
        """Return the subset that a group tests for the set at this place of the result."""
        owner = group // max(len(self.request.options.contrasts), 1)
        is_own = True if self.owners is None else self.owners == owner
        return int(np.argmax((self.tested == place) & is_own))

    def plan(self, resources: Resources, *, own_threads: bool = False, lazy: bool = False) -> Plan:
        """Return the plan. It may take fewer threads if they are our own, and not a cluster's."""
        if self.subsets is not None and len(self.subsets) == 0:
            return Plan(self.problem, resources, [])
        return make_plan(replace(self.problem, lazy=lazy), resources, fewer_threads=own_threads)

    def with_room(self, plan: Plan, scratch: Place = None, *, own_threads: bool = False) -> Plan:
        """Return the plan if its scratch space is there, and else one that reads again."""
        if plan.scratch is None:
            return plan
        lack = _scratch_in(scratch).lack_of_room(plan.scratch.size(plan.problem))
        if lack is None:
            return plan
        problem = replace(plan.problem, may_use_scratch=False)
        plan = make_plan(problem, plan.resources, fewer_threads=own_threads)
        warn(
            f"The columns fit neither the budget nor the scratch space: {lack}. So the store "
            f"is read again ({plan.describe()['reads']}). To be faster, give scratch (--scratch) "
            "a local folder with room, or raise memory."
        )
        return plan

    def run(
        self, memory: str | int | None = None, compute: bool = True, scratch: Place = None
    ) -> xr.Dataset:
        """Return the labelled result, within the budget ``memory``."""
        own_threads = compute and active_client() is None
        resources, source = Resources.find(memory), self.problem.source
        plan = self.plan(resources, own_threads=own_threads, lazy=not compute)
        again = compute and plan.bytes_read > source.n_slices * source.slice_bytes
        again |= plan.scratch is not None
        if (again or self.problem.computes_at_once) and not source.repeats:
            request = replace(self.request, cohort=materialised(self.request.cohort, resources))
            return replace(self, request=request).run(memory, compute, scratch)
        plan = self.with_room(plan, scratch, own_threads=own_threads)
        return self.run_plan(plan, compute, scratch)

    def run_plan(self, plan: Plan, compute: bool = True, scratch: Place = None) -> xr.Dataset:
        """Return the labelled result of a plan, computed or backed by Dask."""
        options = self.request.options
        lazy = not compute and not self.problem.computes_at_once and bool(plan.passes)
        graph = Graph(lazy=lazy, threads=plan.resources.threads)
        types = tables.variables(options, bool(self.per_set), self.feature_names is not None)
        if lazy:
            data = self._lazy(graph, plan, types)
        else:
            data = self._computed(graph, plan, types, _scratch_in(scratch))
        attrs = self.request.attributes() | self.attrs | {"route": " + ".join(plan.routes)}
        result = self.frame.dataset(data | self.per_set, attrs)
        if compute:
            return result.load()
        return result if lazy else result.chunk()

    def _computed(
        self, graph: Graph, plan: Plan, types: dict[str, Any], scratch: Scratch
    ) -> dict[str, Any]:
        request = self.request
        with request.naming_faults(), nullcontext() if plan.scratch is None else scratch.in_use():
            if plan.passes and plan.problem.needs_background:
                plan = with_background(graph, plan)
            results: Results | None = (
                graph.compute(lay_out(graph, plan, scratch)) if plan.passes else None
            )
        if request.cohort.x.chunks is not None:
            confirm_unchanged(request.cohort.x.data)
        if len(plan.passes) > 1:
            give_back()
        columns = self.tabulate(results)
        if results is not None:
            assumptions.check_results(
                results,
                cohort=request.cohort,
                groups=request.rows,
                options=plan.problem.options,
                mu=request.mu,
                suspects=request.suspects,
                min_size=self.attrs.get("min_size", 0),
            )
        return {name: _column(columns, name, tuple(self.frame.sizes.values())) for name in types}

    def _lazy(self, graph: Graph, plan: Plan, types: dict[str, Any]) -> dict[str, Any]:
        assumptions.check_sizes(self.request.options, self.request.rows)
        tabulate = partial(_tabulated, Namer(self.request.cohort), self.tabulate)
        table, shape = graph.last(tabulate, lay_out(graph, plan)), tuple(self.frame.sizes.values())
        first, whole = (0,) * len(shape), [[size] for size in shape]
        return {
            name: graph.array({first: graph.last(_column, table, name, shape)}, whole, dtype)
            for name, dtype in types.items()
        }


def _scratch_in(place: Place) -> Scratch:
    if not isinstance(place, str | os.PathLike | None):
        raise InputError(f"scratch must be the path of a folder, not {place!r}.")
    if place is not None and "://" in os.fspath(place):
        raise InputError(f"scratch must be a local folder, not the address {place!r}.")
    return Scratch(None if place is None else str(Path(place).expanduser().absolute()))


def unless_fault(namer: Namer, value: T | Fault) -> T:
    """Return the value at the end of a lazy graph, or raise the fault that came in its place."""
    if isinstance(value, Fault):
        raise InputError(value.worded(namer))
    return value


def _tabulated(namer: Namer, tabulate: Tabulate, results: Results | Fault) -> dict[str, Array]:
    return tabulate(unless_fault(namer, results))


def _column(columns: dict[str, Array], name: str, shape: tuple[int, ...]) -> Array:
    return columns[name].reshape(shape)
