"""The end of every test: its p-values, and the weights as the user listed them."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from hdsign_dask.stats import Array
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.outcome import Method, Status, Verdicts, blank
from hdsign_dask.stats.pvalues.calibration import SMALLEST_PVALUE, Judgement


def of_z(z: Array) -> Array:
    """Records with the normal limit's p-value. NaN stands for a variance that is not positive."""
    outcomes, normal = blank(z.shape), ndtr(-z)
    outcomes["z"] = z
    outcomes["pvalue"] = outcomes["pvalue_normal"] = np.maximum(normal, SMALLEST_PVALUE)
    outcomes["upper_bound"] = normal < SMALLEST_PVALUE
    outcomes["method"] = np.where(np.isnan(z), Method.NONE, Method.NORMAL)
    outcomes["status"] = np.where(np.isnan(z), Status.VARIANCE_NOT_POSITIVE, Status.OK)
    return outcomes


def effective_samples(squares: Array) -> Array:
    """From the squared length of each sample's vector, (..., n)."""
    shares = squares / np.maximum(squares.max(axis=-1, keepdims=True, initial=0.0), 1e-300)
    count: Array = shares.sum(axis=-1) ** 2 / np.maximum((shares**2).sum(axis=-1), 1e-300)
    return count


def conclude(
    outcomes: Array, testable: Array, judge: Callable[[int, int], Judgement], options: Options
) -> Verdicts:
    """Complete the records of (tests, distinct weights), by ``judge(test, weight)`` if needed."""
    flipped = np.zeros((*outcomes.shape, options.n_resamples)) if options.shared_flips else None
    for test, weight in np.ndindex(outcomes.shape if options.resamples else (0, 0)):
        if testable[test]:
            outcome, (pvalue, score, shared) = outcomes[test, weight], judge(test, weight)
            if pvalue is not None:
                outcome["pvalue"], outcome["method"], outcome["upper_bound"] = pvalue
            if flipped is not None:
                outcome["score"], flipped[test, weight] = score, shared
    return combine_weights(Verdicts(outcomes, flipped), options)


def combine_weights(plain: Verdicts, options: Options) -> Verdicts:
    """Go from the distinct plain weights to those that the user listed."""
    outcomes, flipped = [], []
    for members in options.members:
        columns = [options.weights.index(weight) for weight in members]
        chosen = plain.outcomes[:, columns]
        outcomes.append(chosen[:, 0] if len(columns) == 1 else simes(chosen))
        if plain.flipped is not None:
            flipped.append(plain.flipped[:, columns].max(axis=1))
    return Verdicts(np.stack(outcomes, axis=1), np.stack(flipped, axis=1) if flipped else None)


def simes(outcomes: Array) -> Array:
    """Of each row, the record with the smallest p-value, with the p-values of Simes' rule."""
    # Rounding z keeps the winner of an exact tie from depending on the order of the sums.
    keys = (-outcomes["z"].astype(np.float32), outcomes["pvalue"])
    winner = np.lexsort(keys)[:, 0]
    best: Array = outcomes[np.arange(len(outcomes)), winner]
    best["winner"] = winner
    best["score"] = outcomes["score"].max(axis=1)
    count = outcomes.shape[1]
    for name in ("pvalue", "pvalue_normal"):
        steps = np.sort(outcomes[name], axis=1) * count / np.arange(1, count + 1)
        best[name] = np.minimum(np.fmin.reduce(steps, axis=1), 1.0)
    return best
