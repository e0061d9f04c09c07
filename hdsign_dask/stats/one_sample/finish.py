"""From sums over pairs to the statistic, its variance and its p-values. All routes end here."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from hdsign_dask.stats import Array
from hdsign_dask.stats.options import MIN_SAMPLES, Options
from hdsign_dask.stats.outcome import Method, Status, Verdicts, blank
from hdsign_dask.stats.pvalues.calibration import SMALLEST_PVALUE, Null, calibrate
from hdsign_dask.stats.weights import weigh

_ROUNDING = 1e-14


@dataclass(frozen=True)
class Samples:
    """The samples of a stack of tests."""

    radii: Array
    """(tests, rows); 0 for a sample at ``mu`` and for an omitted one."""
    n: Array
    """(tests,): the samples that count, those at ``mu`` among them."""
    k: Array
    """(tests, weights, rows), in the unit ``exp(log_unit)``."""
    log_unit: Array

    @staticmethod
    def of(squares: Array, options: Options) -> "Samples":
        """From squared radii, (tests, rows), in which NaN marks an omitted sample."""
        used = ~np.isnan(squares)
        radii = np.sqrt(np.where(used, squares, 0.0))
        k, log_unit = zip(*(weigh(radii, weight) for weight in options.weights), strict=True)
        return Samples(radii, used.sum(axis=1), np.stack(k, axis=1), np.stack(log_unit, axis=1))

    def __getitem__(self, tests: slice) -> "Samples":
        return Samples(self.radii[tests], self.n[tests], self.k[tests], self.log_unit[tests])

    @property
    def inverse_radii(self) -> Array:
        inverse: Array = np.divide(
            1.0, self.radii, out=np.zeros(self.radii.shape), where=self.radii > 0
        )
        return inverse

    @property
    def divisor(self) -> Array:
        """n - 2, kept positive for tests that will be turned down for their size."""
        divisor: Array = np.maximum(self.n - 2, 1)
        return divisor


@dataclass(frozen=True)
class PairSums:
    """Sums over the pairs i ≠ j, for a stack of tests."""

    total: Array
    """(tests, weights): Σ k_i k_j C_ij."""
    spread: Array
    """(tests, weights): Σ k_i² k_j² (a C_ij - t_i)(a C_ij - t_j)."""
    cosines: Array
    """(tests,): Σ C_ij."""


def finish(
    samples: Samples,
    sums: PairSums,
    n_features: Array,
    null_of: Callable[[int, int], Null],
    options: Options,
) -> Verdicts:
    """Finish a stack of tests. ``null_of(test, weight)`` is called only where it is needed."""
    outcomes = _paper_quantities(samples, sums)
    outcomes[samples.n < MIN_SAMPLES] = blank((), Status.TOO_FEW_SAMPLES)
    outcomes[n_features == 0] = blank((), Status.NO_FEATURES)
    outcomes["n_samples"], outcomes["n_features"] = samples.n[:, None], n_features[:, None]
    testable = (samples.n >= MIN_SAMPLES) & (n_features > 0)
    flipped = None
    if options.shared_flips:
        flipped = np.zeros((*outcomes.shape, options.n_resamples))
    if options.calibration != "normal" or flipped is not None:
        for test, weight in np.ndindex(outcomes.shape):
            if testable[test]:
                into = None if flipped is None else flipped[test, weight]
                _add_flip_results(outcomes[test, weight], into, null_of(test, weight), options)
    return _combine_weights(Verdicts(outcomes, flipped), options)


def _paper_quantities(samples: Samples, sums: PairSums) -> Array:
    n = np.maximum(samples.n, MIN_SAMPLES)[:, None].astype(float)
    spread = np.where(np.abs(sums.spread) <= _noise(samples, sums), 0.0, sums.spread)
    statistic = sums.total / (n * (n - 1))
    variance = 2 * spread / n**4
    positive = variance > 0
    outcomes = blank(statistic.shape)
    outcomes["statistic"] = _times_exp(statistic, 2 * samples.log_unit)
    outcomes["variance"] = _times_exp(variance, 4 * samples.log_unit)
    outcomes["z"] = statistic / np.sqrt(np.where(positive, variance, np.nan))
    normal = ndtr(-outcomes["z"])
    outcomes["pvalue"] = outcomes["pvalue_normal"] = np.maximum(normal, SMALLEST_PVALUE)
    outcomes["upper_bound"] = normal < SMALLEST_PVALUE
    outcomes["method"] = np.where(positive, Method.NORMAL, Method.NONE)
    outcomes["status"] = np.where(positive, Status.OK, Status.VARIANCE_NOT_POSITIVE)
    heaviest = np.abs(samples.k).max(axis=-1, keepdims=True, initial=1.0)
    q = (samples.k / heaviest) ** 2
    outcomes["effective_samples"] = q.sum(axis=-1) ** 2 / np.maximum((q**2).sum(axis=-1), 1e-300)
    return outcomes


def _noise(samples: Samples, sums: PairSums) -> Array:
    """How far rounding can move the spread from a true 0, which must not become a huge z."""
    q = samples.k**2
    pair_weight = 2 * np.sum(q[..., 1:] * np.cumsum(q, axis=-1)[..., :-1], axis=-1)
    sign_sum_squared = sums.cosines + np.count_nonzero(samples.radii, axis=1)
    scatter = np.abs(1 - sign_sum_squared / np.maximum(samples.n, 1) ** 2) + _ROUNDING
    noise: Array = _ROUNDING * scatter[:, None] * pair_weight
    return noise


def _times_exp(values: Array, logs: Array) -> Array:
    """values * exp(logs), also where exp(logs) alone is out of range."""
    twos = np.round(logs / np.log(2))
    with np.errstate(over="ignore", under="ignore"):
        scaled: Array = np.ldexp(values * np.exp(logs - twos * np.log(2)), twos.astype(np.int32))
    return scaled


def _add_flip_results(outcome: Any, flipped: Array | None, null: Null, options: Options) -> None:
    if options.calibration != "normal":
        outcome["pvalue"], outcome["method"], outcome["upper_bound"] = calibrate(null, options)
    if flipped is not None:
        assert null.shared is not None
        deviation = (2 * null.squares) ** 0.5 if null.squares > 0 else np.inf
        outcome["score"] = null.total / deviation
        flipped[:] = null.shared / deviation


def _combine_weights(plain: Verdicts, options: Options) -> Verdicts:
    """Go from the distinct plain weights to those that the user listed."""
    outcomes, flipped = [], []
    for members in options.members:
        columns = [options.weights.index(weight) for weight in members]
        chosen = plain.outcomes[:, columns]
        outcomes.append(chosen[:, 0] if len(columns) == 1 else _adaptive(chosen))
        if plain.flipped is not None:
            flipped.append(plain.flipped[:, columns].max(axis=1))
    return Verdicts(np.stack(outcomes, axis=1), np.stack(flipped, axis=1) if flipped else None)


def _adaptive(outcomes: Array) -> Array:
    """The record of the weight with the smallest p-value, with the p-values of Simes' rule."""
    # Rounding z keeps the winner of an exact tie from depending on the order of the sums.
    keys = (-outcomes["z"].astype(np.float32), outcomes["pvalue"])
    winner = np.lexsort(keys)[:, 0]
    best: Array = outcomes[np.arange(len(outcomes)), winner]
    best["winner"] = winner
    best["score"] = outcomes["score"].max(axis=1)
    count = outcomes.shape[1]
    for name in ("pvalue", "pvalue_normal"):
        simes = np.sort(outcomes[name], axis=1) * count / np.arange(1, count + 1)
        best[name] = np.minimum(np.fmin.reduce(simes, axis=1), 1.0)
    return best
