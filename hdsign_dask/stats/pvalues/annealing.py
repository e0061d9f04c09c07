"""Small sign-flip p-values by population annealing.

A population of sign patterns follows the laws ∝ exp(β εᵀAε) as β rises from 0, until the observed
value is a typical one. Each step reweights, resamples, and gives every sign a chance to flip. The
mean weights multiply to the law's normalising constant, which undoes the tilt at the end.

A is rounded to whole numbers that float32 adds exactly. That keeps the rounding errors of other
chunks or processors from steering the draws.
"""

import math
from functools import lru_cache

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.compiling import compiled
from hdsign_dask.stats.medians import medians

POPULATION = 64
_STEP = 0.07
"""How far β rises in a step, times the standard deviation of εᵀAε."""

_MOST_STEPS = 2000
_TYPICAL = 0.3
_EFFECTIVE_HITS, _FEWEST_HITS = 3 * POPULATION, 20
_MOST_LAST_SWEEPS = 400
_STEPS_A_RUN, _MOST_RUNS = 100, 4
_NOISES, _BLOCK = 2**15, 16


def annealed_pvalue(pairs: Array, seed: int) -> float | None:
    """Return an estimate of P(εᵀAε ≥ 1ᵀA1) for the pair matrix, (n, n), or None if that failed."""
    n = len(pairs)
    largest_field = 2**14 * min(max(n, 128), 1024)  # Float32 is exact up to 2**24.
    whole = np.rint(pairs * (largest_field / np.abs(pairs).sum(axis=1).max())).astype(np.float32)
    tie = 2.0 * n  # Well over what the rounding adds to a difference of two values.
    if medians(np.vecdot(whole, whole)[None])[0] < (3 * tie) ** 2:
        return None  # A few samples dwarf the others, whose pairs were rounded away.
    threshold = float(whole.sum(dtype=np.float64)) - tie
    rng = np.random.default_rng([seed, 2**32 - 2])
    first, steps = _anneal(whole, threshold, _noise(), rng)
    # A long way adds up more error, and often crosses rugged ground. Far out, that matters little.
    runs = min(1 + steps // _STEPS_A_RUN, _MOST_RUNS) if first > math.log(1e-25) else 1
    if runs == 1:
        return math.exp(first) if math.isfinite(first) else None
    logs = np.array(
        [first, *(_anneal(whole, threshold, _noise(), rng)[0] for _ in range(runs - 1))]
    )
    if not np.isfinite(logs).all() or np.ptp(logs) > math.log(4):
        return None
    return float(np.exp(logs).mean())


@lru_cache(maxsize=1)
def _noise() -> Array:
    """Return the draws that decide on flips: one that lowers β εᵀAε by x is taken if its draw
    exceeds x.

    Its chance is then 1 / (eˣ + 0.1) for x > 0, and eˣ times that for -x. This is nearly
    Metropolis's rule, which mixes fastest but at β = 0 would only negate the whole pattern.
    """
    chances = (np.arange(_NOISES) + 0.5) / _NOISES
    values = np.log(np.where(chances < 1 / 1.1, 1 / chances - 0.1, 10 / chances - 10))
    return np.resize(np.random.default_rng(0).permutation(values), _NOISES + POPULATION).astype("f")


@compiled
def _anneal(
    pairs: Array, threshold: float, noise: Array, rng: np.random.Generator
) -> tuple[float, int]:
    """Return the logarithm of the p-value from one run, or NaN, and the number of its steps."""
    size = len(pairs) + -len(pairs) % _BLOCK  # The samples that fill the last block have no pairs.
    signs = np.ones((size, POPULATION), np.float32)
    values = np.full(POPULATION, 0.0)
    for i in range(len(pairs)):
        for p in range(POPULATION):
            signs[i, p] = 1.0 if rng.random() < 0.5 else -1.0
    whole, spread = pairs @ signs[: len(pairs)], 0.0
    for i in range(len(pairs)):
        for p in range(POPULATION):
            values[p] += whole[i, p] * signs[i, p]
            spread += 2.0 * whole[i, p] ** 2 / POPULATION
    sums, fields = _signed_sums(pairs, size), np.zeros((POPULATION, size), np.float32)
    blocks = range(0, size, _BLOCK)
    for first in blocks:
        _pass_on(first, sums, signs, fields)
    spread, beta, log_constant, steps = math.sqrt(spread), 0.0, 0.0, 0
    weights = np.empty(POPULATION)
    while np.count_nonzero(values >= threshold) < _TYPICAL * POPULATION:
        if steps == _MOST_STEPS or spread < 1:  # All sit on peaks below the observed value.
            return math.nan, steps
        # The step is chosen before this population is seen, which would bias its mean weight.
        rise, top = _STEP / spread, values.max()
        spread = (spread + values.std()) / 2
        for p in range(POPULATION):
            weights[p] = math.exp(rise * (values[p] - top))
        log_constant += math.log(weights.mean()) + rise * (top - threshold)
        beta, steps = beta + rise, steps + 1
        _resample(signs, fields, values, weights, rng.random())
        for first in blocks:
            _turn(first, pairs, sums, signs, fields, values, beta, noise, rng)
    total = squares = 0.0
    sweeps, hits = 0, np.empty(POPULATION)
    while sweeps < _MOST_LAST_SWEEPS and total * total <= _EFFECTIVE_HITS * squares:
        hits[:] = 0.0  # Each block leaves a draw from the law, so a sweep gives their mean.
        for first in blocks:
            _turn(first, pairs, sums, signs, fields, values, beta, noise, rng)
            for p in range(POPULATION):
                if values[p] >= threshold:
                    hits[p] += math.exp(beta * (threshold - values[p])) / len(blocks)
        total, squares, sweeps = total + hits.sum(), squares + np.sum(hits * hits), sweeps + 1
    if total * total <= _FEWEST_HITS * squares:
        return math.nan, steps
    return log_constant + math.log(total / (sweeps * POPULATION)), steps


@compiled
def _resample(signs: Array, fields: Array, values: Array, weights: Array, start: float) -> None:
    """Resample the patterns systematically: clones take the places of those that are dropped."""
    copies = np.empty(POPULATION, np.int64)
    unit, reached, taken = POPULATION / weights.sum(), start, 0
    for p in range(POPULATION):
        reached += weights[p] * unit
        copies[p] = min(int(reached), POPULATION) - taken
        taken += copies[p]
    free = 0
    for p in range(POPULATION):
        for _ in range(copies[p] - 1):
            while copies[free] > 0:
                free += 1
            for i in range(len(signs)):
                signs[i, free], fields[free, i] = signs[i, p], fields[p, i]
            values[free], free = values[p], free + 1


@compiled
def _turn(
    first: int,
    pairs: Array,
    sums: Array,
    signs: Array,
    fields: Array,
    values: Array,
    beta: float,
    noise: Array,
    rng: np.random.Generator,
) -> None:
    """Offer each sign of one block of samples a flip, in all patterns."""
    size, cold = min(_BLOCK, len(pairs) - first), np.float32(4 * beta)
    change, gain = np.empty(POPULATION, np.float32), np.zeros(POPULATION, np.float64)
    block = np.empty((_BLOCK, POPULATION), np.float32)
    for p in range(POPULATION):
        for row in range(_BLOCK):
            block[row, p] = fields[p, np.uint64(first + row)]
    for row in range(size):
        i, at = first + row, int(rng.random() * _NOISES)
        own, field, draws = signs[i], block[row], noise[at : at + POPULATION]
        for p in range(len(own)):
            flips = cold * own[p] * field[p] < draws[p]
            change[p] = np.float32(-2) * own[p] if flips else np.float32(0)
            own[p] += change[p]
            gain[p] += change[p] * field[p]
        for later in range(row + 1, size):
            pair, field = pairs[i, first + later], block[later]
            for p in range(len(own)):
                field[p] += pair * change[p]
    _pass_on(first, sums, signs, fields)
    for p in range(POPULATION):
        values[p] += 2 * gain[p]


@compiled
def _signed_sums(pairs: Array, size: int) -> Array:
    """Return the 16 signed sums of each four rows of A, (size / 4, 16, size).

    Bit k of a sum's number is set where row k is added. Looking these up takes a quarter of the
    arithmetic of a matrix product.
    """
    sums = np.zeros((size // 4, 16, size), np.float32)
    for i in range(len(pairs)):
        for number in range(16):
            sign, total = np.float32(1 if number >> i % 4 & 1 else -1), sums[i // 4, number]
            for j in range(len(pairs)):
                total[j] += sign * pairs[i, j]
    return sums


@compiled
def _pass_on(first: int, sums: Array, signs: Array, fields: Array) -> None:
    """Clear a block's own fields, and add its share of Aε to all fields, (patterns, samples).

    At its next turn every block has added to them once, so they are then its rows of Aε.
    """
    numbers = np.zeros((4, POPULATION), np.uint32)
    for row in range(_BLOCK):
        own, number, bit = signs[first + row], numbers[row // 4], np.uint32(1 << row % 4)
        for p in range(len(own)):
            number[p] |= bit if own[p] > 0 else np.uint32(0)
    four = sums[first // 4 :]
    for p in range(POPULATION):
        for row in range(_BLOCK):
            fields[p, np.uint64(first + row)] = 0
    for p in range(POPULATION):
        a, b, c, d = numbers[0, p], numbers[1, p], numbers[2, p], numbers[3, p]
        for j in range(fields.shape[1]):
            fields[p, j] += (four[0, a, j] + four[1, b, j]) + (four[2, c, j] + four[3, d, j])
