"""A first sweep over column blocks, for work that needs the samples' radii before it can start."""

from typing import NamedTuple

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Part, check_squares
from hdsign_dask.engine.kinds.scaling import Counts, fit_on_columns, scaled_slabs
from hdsign_dask.engine.planning.problem import Job
from hdsign_dask.engine.routes.sweeps import ByJob, Setting, Stage, add
from hdsign_dask.engine.runtime.graph import Ref
from hdsign_dask.stats import Array
from hdsign_dask.stats.diagonal import ByRows
from hdsign_dask.stats.one_sample.contributions import feature_shares
from hdsign_dask.stats.one_sample.finish import Samples
from hdsign_dask.stats.options import Options


class Radii(NamedTuple):
    squares: Array
    counts: Counts
    factors: list[tuple[Array, Array]]
    """Flat feature positions and their factors, if any column is scaled or omitted."""


class Weighed(NamedTuple):
    """The samples of one test."""

    samples: Samples
    squares: Array
    """Their squared radii; NaN for those omitted."""
    fit: ByRows | None

    @property
    def converged(self) -> bool:
        return self.fit is None or self.fit.converged

    def shares(self, part: Part, setting: Setting) -> Array:
        """Of the statistic, (weights, the part's columns)."""
        slabs = scaled_slabs(part, setting, self.fit)
        return np.hstack([feature_shares(clean.x, self.samples) for clean, _, _ in slabs])


def weigh_samples(stage: Stage) -> Ref:
    """The task that gives `Weighed` for each of the stage's jobs."""
    fits = fit_on_columns(stage) or stage.graph.data(ByJob.fromkeys(stage.jobs))
    return stage.each(_weigh, stage.sweep(radii, fits), fits)


def radii(part: Part, setting: Setting, fit: ByRows | None) -> Radii:
    sums, all_factors = None, []
    for clean, counts, factors in scaled_slabs(part, setting, fit):
        if factors is None and setting.options.nan_policy == "omit_features":
            factors = np.ones(clean.x.shape[1])
            factors[[] if clean.omitted_columns is None else clean.omitted_columns] = 0.0
        sums = add(sums, (clean.row_squares(), counts))
        all_factors += [] if factors is None else [factors]
    assert sums is not None
    own = [(part.features()[part.columns], np.concatenate(all_factors))] if all_factors else []
    return Radii(sums[0], sums[1], own)


def _weigh(job: Job, rows: Array, options: Options, first: Radii, fit: ByRows | None) -> Weighed:
    check_squares(first.squares[None], [job.cell], rows)
    return Weighed(Samples.of(first.squares[None], options), first.squares, fit)
