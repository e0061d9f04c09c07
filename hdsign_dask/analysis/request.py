"""The user's question, checked against the cohort."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from hdsign_dask.analysis import tables
from hdsign_dask.analysis.cohort import Cohort, Namer
from hdsign_dask.analysis.independence import Suspects, find_suspects
from hdsign_dask.analysis.question import design_words, own_features
from hdsign_dask.analysis.question.alignment import null_location
from hdsign_dask.analysis.question.comparing import check_combination, design_of, with_design
from hdsign_dask.analysis.question.feature_weights import FeatureWeights
from hdsign_dask.analysis.question.groups import Groups
from hdsign_dask.analysis.question.terms import terms_of, unit_of
from hdsign_dask.engine.planning.problem import Problem, Subsets
from hdsign_dask.engine.runtime.faults import Fault
from hdsign_dask.errors import InputError
from hdsign_dask.io.labels import Dim, Dims
from hdsign_dask.stats import Array
from hdsign_dask.stats.design import ONE_SAMPLE, Design
from hdsign_dask.stats.one_sample.leave_two_out import MAX_SAMPLES
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.sign_flips import RESAMPLING_LIMIT


@dataclass(frozen=True)
class Request:
    """The data and the options that a test, a screen and a table of contributions share."""

    cohort: Cohort
    groups: Groups
    mu: float | Array
    options: Options
    weights: FeatureWeights | None = None
    suspects: Suspects = field(default_factory=Suspects)
    design: Design = ONE_SAMPLE
    """The design as the user gave it. With ``contrasts``, the options have one for each."""
    contrasts: str | None = None

    @staticmethod
    def of(
        x: Any,
        options: Options,
        *,
        mu: Any = 0.0,
        compare: Any = None,
        reference: Any = None,
        covariates: Any = None,
        categorical: Any = None,
        continuous: Any = None,
        contrasts: str | None = None,
        unit: Any = None,
        feature_weights: Any = None,
        sample_dim: Dim | None = None,
        feature_dim: Dims | None = None,
        by: Any = None,
    ) -> "Request":
        """Return the request for those arguments of `sign_test` that depend on the cohort ``x``."""
        cohort = Cohort.of(x, sample_dim, feature_dim)
        groups = Groups.of(by, cohort)
        check_combination(
            options,
            mu,
            compare,
            unit,
            reference=reference,
            covariates=covariates,
            categorical=categorical,
            continuous=continuous,
            contrasts=contrasts,
        )
        terms = terms_of(cohort, compare, reference, covariates, categorical, continuous)
        design = design_of(terms, unit_of(cohort, unit), groups)
        options = with_design(options, design, contrasts, cohort, groups)
        if options.alternative == "directional" and (k := options.design.widths[1]) > 1:
            has = f"{k + 1} groups" if design.tested.times is None else f"{k} columns"
            raise InputError(
                f"alternative 'directional' needs two groups or a trend, and compare "
                f"{design_words.tested_name(design)!r} has {has}. With "
                "contrasts (--contrasts reference), two groups are tested at a time."
            )
        if options.rotates and (n := max(map(len, groups.rows))) > RESAMPLING_LIMIT:
            raise InputError(
                f"calibration 'rotation' is for few samples, and takes at most {RESAMPLING_LIMIT}; "
                f"there are {n:,}. With so many, calibration 'auto' goes as far and assumes less."
            )
        if options.fits_pairs and (n := max(map(len, groups.rows))) > MAX_SAMPLES:
            raise InputError(
                f"scale 'leave_two_out' fits scales for each pair of samples and takes at most "
                f"{MAX_SAMPLES} samples; there are {n:,}. Use scale 'diagonal'."
            )
        location = null_location(mu, cohort, options.nan_policy)
        weights = FeatureWeights.of(feature_weights, cohort)
        suspects, options = find_suspects(cohort, design, groups, options)
        options = replace(options, weighted=weights is not None)
        return Request(cohort, groups, location, options, weights, suspects, design, contrasts)

    @cached_property
    def rows(self) -> tuple[Array, ...]:
        """The samples of each group, once for each contrast."""
        times = max(len(self.options.contrasts), 1)
        return tuple(rows for rows in self.groups.rows for _ in range(times))

    @cached_property
    def own_features(self) -> Array | None:
        """Which features each group of ``by`` tests, (groups, features), unless each tests all."""
        return own_features.of(self.cohort, self.groups)

    def naming_at_most(self, n_features: int) -> "Request":
        """Return this request with no more ``leading`` features than a test can have."""
        leading = min(self.options.leading, max(n_features, 1))
        return replace(self, options=replace(self.options, leading=leading))

    def problem(self, subsets: Subsets | None = None) -> Problem:
        """Return the same question without labels, as the engine takes it."""
        source, absent, design = (
            self.cohort.source(),
            self.cohort.missed_visits(),
            self.options.design,
        )
        if not design.complete.all():
            lacking = np.broadcast_to(~design.complete, (source.n_slices, source.n_rows))
            absent = lacking if absent is None else absent | lacking
        weights = None if self.weights is None else self.weights.values
        return Problem(source, self.rows, self.mu, self.options, subsets, absent, weights)

    def shape(self, n_sets: int) -> tuple[int, int, int, int]:
        """Return the numbers of slices, groups, sets and weights in the table of all tests."""
        slices = math.prod(self.cohort.x.sizes[dim] for dim in self.cohort.kept_dims)
        return slices, len(self.rows), n_sets, len(self.options.labels)

    def frame(self, taken: set[str], **sets: Any) -> tables.Frame:
        """Return the result's dims, with ``set`` if its ``labels`` and ``more`` are given."""
        frame = tables.Frame.of(self.cohort, self.groups, taken)
        if self.options.contrasts:
            frame.add("contrast", [design.contrast for design in self.options.contrasts])
        if sets:
            frame.add("set", **sets)
        if self.options.lists_weights:
            frame.add("weight", self.options.labels)
        return frame

    def attributes(self) -> dict[str, Any]:
        """Return the attributes of the result, which record the options."""
        weights = {"feature_weights": self.weights.name} if self.weights else {}
        design = design_words.attributes(self.design, self.contrasts, self.groups, self.options)
        return tables.attributes(self.cohort, self.groups, design, self.options, self.mu) | weights

    @contextmanager
    def naming_faults(self) -> Iterator[None]:
        """Turn a bad value that a task reports by position into an error with its labels."""
        try:
            yield
        except Fault as fault:
            raise InputError(fault.worded(Namer(self.cohort))) from None
