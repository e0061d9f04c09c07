"""What every reducer adds to its model's results: counts of features, and the mean shift."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hdsign_dask.engine.blocks.cleaning import check_squares, means_of, stretch_of
from hdsign_dask.engine.reducers.sweeper import Test
from hdsign_dask.stats import Array, checks
from hdsign_dask.stats.clues import NO_PROBE, Clues, Probe
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.diagonal import Iteration
from hdsign_dask.stats.differences import Differences
from hdsign_dask.stats.effects import mean_shifts
from hdsign_dask.stats.model import Samples
from hdsign_dask.stats.results import SHIFTS, Results, Status, without_numbers


class Counts(NamedTuple):
    """What a test's features were like. The counts of blocks of columns add up."""

    used: int
    constant: int = 0
    """The features that were left out because they cannot be scaled."""
    probe: Probe = NO_PROBE
    tally: Array = np.zeros((3, 0))
    """The sum of `Clean.tally`, (3, rows), in the sweeps that need it."""
    differences: Differences | None = None
    """How the samples differ from the commonest one, if the test looks for that."""

    @property
    def means(self) -> Array:
        return means_of(self.tally)

    @property
    def stretch(self) -> Array:
        return stretch_of(self.tally)

    @property
    def may_be_mostly_equal(self) -> bool:
        return self.differences is not None and bool(self.differences.entries)

    def samples(self, test: Test, squares: Array, matrices: DesignMatrices) -> Samples:
        """Return what the model is told after a first read, given the diagonal of G, (rows,)."""
        check_squares(squares[None], [test.job.slice], test.rows)
        return Samples(
            matrices,
            squares[matrices.places],
            self.stretch[matrices.places],
            self.used,
            test.options,
            differences=self.differences,
            weight=float(self.tally[2, 0]),
        )


def summarised(
    results: Results, test: Test, counts: Sequence[Counts], means: Array, scales: Iteration | None
) -> Results:
    """Return the results of a stack of tests like ``test``, with their counts and mean shifts.

    ``means``, (tests, rows), is each sample's mean over the features. A test with fitted ``scales``
    comes alone, and has no numbers if their fit failed.
    """
    means = means if results.means is None else results.means
    if scales is not None and not (scales.converged or results.records["equal_weights"][0, 0]):
        n_samples = int(results.records["n_samples"][0, 0])
        results = without_numbers(Status.NOT_CONVERGED, n_samples, counts[0].used, test.options)
    records = results.records
    seen = np.array(
        [(one.constant, one.probe.clues, *one.probe.codes, np.nan)[:3] for one in counts]
    )
    records["n_constant"], records["clues"], records["code"] = seen.T[:, :, None]
    if not test.options.design.related:
        records["n_units"] = records["n_samples"]
    for at, known in enumerate(one.differences for one in counts):
        is_untreated = test.options.design.related and not records["equal_weights"][at, 0]
        if (
            is_untreated
            and known is not None
            and known.entries
            and known.are_few(np.flatnonzero(~np.isnan(means[at])))
        ):
            records["clues"][at] |= np.uint16(Clues.MOSTLY_EQUAL_IN_UNITS)
        if known is not None and known.are_too_many:
            records["clues"][at] |= np.uint16(Clues.TOO_MANY_DIFFERENCES)
    has_numbers = ~np.isnan(records["statistic"][:, 0])
    if len(made := np.flatnonzero(has_numbers & ~records["equal_weights"][:, 0])):
        shifts = mean_shifts(means[made], test.rows, test.options.design)
        for name, values in zip(SHIFTS, shifts.T, strict=True):
            records[name][made] = values[:, None]
        if np.isnan(records["neighbours"]).all():  # A Gram matrix tells more than the means.
            alike = checks.neighbours(means[made], test.rows, test.options)
            records["neighbours"][made] = alike[:, None]
        if (
            test.options.kin
            and made[0] == 0
            and np.isnan(records["kinship"]).all()
            and checks.looks_closer(test.job.slice, test.job.subset)
        ):
            records["kinship"][0], records["kin"][0] = checks.kinship(
                means[0], test.rows, test.options
            )
    return results
