"""What every reducer adds to its model's results: counts of features, and the mean shift."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hdsign_dask.engine.blocks.cleaning import means_of, stretch_of
from hdsign_dask.engine.reducers.sweeper import Test
from hdsign_dask.stats import Array, checks
from hdsign_dask.stats.checks import Clues
from hdsign_dask.stats.diagonal import Iteration
from hdsign_dask.stats.effects import mean_shifts
from hdsign_dask.stats.results import SHIFTS, Results, Status, without_numbers


class Counts(NamedTuple):
    """What a test's features were like. The counts of blocks of columns add up."""

    used: int
    constant: int = 0
    """The features that were left out because they cannot be scaled."""
    clues: Clues = Clues(0)
    tally: Array = np.zeros((3, 0))
    """The sum of `Clean.tally`, (3, rows), in the sweeps that need it."""

    @property
    def means(self) -> Array:
        return means_of(self.tally)

    @property
    def stretch(self) -> Array:
        return stretch_of(self.tally)


def summarised(
    results: Results, test: Test, counts: Sequence[Counts], means: Array, scales: Iteration | None
) -> Results:
    """Return the results of a stack of tests like ``test``, with their counts and mean shifts.

    ``means``, (tests, rows), is each sample's mean over the features. A test with fitted ``scales``
    comes alone, and has no numbers if their fit failed.
    """
    if scales is not None and not scales.converged:
        n_samples = int(results.records["n_samples"][0, 0])
        results = without_numbers(Status.NOT_CONVERGED, n_samples, counts[0].used, test.options)
    records = results.records
    records["n_constant"], records["clues"] = np.array([one[1:3] for one in counts]).T[:, :, None]
    if len(made := np.flatnonzero(~np.isnan(records["statistic"][:, 0]))):
        shifts = mean_shifts(means[made], test.rows, test.options.design)
        for name, values in zip(SHIFTS, shifts.T, strict=True):
            records[name][made] = values[:, None]
        if np.isnan(records["neighbours"]).all():  # A Gram matrix tells more than the means.
            alike = checks.neighbours(means[made], test.rows, test.options)
            records["neighbours"][made] = alike[:, None]
    return results
