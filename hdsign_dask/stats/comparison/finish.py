"""From sums over the pairs to the statistic and its p-values. All routes end here."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.checks import heavy_samples
from hdsign_dask.stats.comparison.whitening import Centring, Whitening
from hdsign_dask.stats.design import Layout
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.outcome import Method, Status, Verdicts, blank, without_numbers
from hdsign_dask.stats.pvalues.calibration import Judgement
from hdsign_dask.stats.pvalues.verdicts import conclude, effective_samples, of_z


class PairSums(NamedTuple):
    """For one weight: numbers, or arrays for a stack of tests."""

    whitening: Whitening
    centring: Centring
    total: Array | float
    """ΣA"""
    squares: Array | float
    """Σ A_ij²"""

    @property
    def effective(self) -> Array:
        view = self.whitening
        return effective_samples(view.own_contrast * view.lengths**2)

    @property
    def z(self) -> Array:
        sound = self.squares > self.centring.noise**2
        return np.atleast_1d(self.total / np.sqrt(np.where(sound, 2 * self.squares, np.nan)))


def refused(layout: Layout, n_features: int, options: Options) -> Verdicts:
    """The verdict on one test whose design has a flaw."""
    status = Status.DESIGN_FAILED if n_features else Status.NO_FEATURES
    verdicts = without_numbers(status, len(layout), n_features, options)
    verdicts.outcomes["comparison"] = layout.words
    return verdicts


def finish(
    layout: Layout,
    sums: Sequence[PairSums],
    n_features: Array,
    judge: Callable[[int, int], Judgement],
    options: Options,
) -> Verdicts:
    """Finish a stack of tests. ``judge(test, weight)`` is called only where it is needed."""
    outcomes = np.stack([_quantities(one) for one in sums], axis=1)
    outcomes[n_features == 0] = blank((), Status.NO_FEATURES)
    least = layout.smallest_pvalue(options.calibration)
    outcomes["n_samples"], outcomes["n_features"] = len(layout), n_features[:, None]
    outcomes["comparison"], outcomes["smallest_pvalue"] = layout.words, least
    heavy = heavy_samples(np.atleast_2d(sums[0].whitening.rounds.radii), n_features, options)
    outcomes["heavy"] = np.append(layout.places, -1)[heavy][:, None]
    no_variance = np.isnan(outcomes["z"])

    def bounded(test: int, weight: int) -> Judgement:
        if no_variance[test, weight]:
            certain = None if options.calibration == "normal" else (1.0, Method.EXACT, False)
            return Judgement(certain, 0.0, np.zeros(1))
        found = judge(test, weight)
        if found.pvalue is not None and found.pvalue[0] < least:
            return found._replace(pvalue=(least, found.pvalue[1], False))
        return found

    return conclude(outcomes, n_features > 0, bounded, options)


def _quantities(sums: PairSums) -> Array:
    _, centring, total, squares = sums
    outcomes = of_z(sums.z)
    sound, trace = ~np.isnan(outcomes["z"]), centring.squares.sum(axis=-1)
    outcomes["statistic"] = np.where(sound, total / centring.divisor, 0.0)
    outcomes["variance"] = np.where(sound, (np.sqrt(2 * squares) / centring.divisor) ** 2, 0.0)
    outcomes["r_squared"] = total / np.where(sound, trace, np.nan)
    outcomes["effective_samples"] = sums.effective
    return outcomes
