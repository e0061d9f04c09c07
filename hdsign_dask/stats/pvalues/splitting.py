"""Small sign-flip p-values by multilevel splitting.

A population of sign patterns climbs towards the observed value. At each level the lower half is
dropped, the rest are cloned, and single flips that stay above the level mix the clones. The
p-value is the product of the shares that survived.
"""

from collections.abc import Callable

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.compiling import compiled

FLOOR = 1e-20
"""The climb stops here, and the p-value is reported as an upper bound."""


def splitting_pvalue(
    pairs: Array, threshold: float, tie: float, seed: int, effort: int = 1
) -> tuple[float, bool]:
    """Return an estimate of P(εᵀAε ≥ threshold) for A, (n, n), and whether it is only a bound."""
    n = len(pairs)
    # Few samples make a rugged landscape, whose peaks only a large population keeps in proportion.
    size = effort * int(np.clip(60_000 // n, 500, 2000))
    rng = np.random.default_rng([seed, 2**32 - 1])
    pairs = np.ascontiguousarray(pairs)
    flips = 1.0 - 2.0 * rng.integers(2, size=(size, n))
    fields = flips @ pairs
    values: Array = np.einsum("bi,bi->b", fields, flips)

    def mix(parents: Array, level: float) -> Array:
        nonlocal flips, fields, values
        flips, fields, values = flips[parents], fields[parents], values[parents]
        _wander(
            pairs,
            flips,
            fields,
            values,
            level,
            rng.integers(n, size=(size, 2 * n), dtype=np.uint16),
        )
        return values

    return climb(values, mix, threshold, tie, FLOOR, rng)


def climb(
    values: Array,
    mix: Callable[[Array, float], Array],
    threshold: float,
    tie: float,
    floor: float,
    rng: np.random.Generator,
) -> tuple[float, bool]:
    """Return the chance of reaching the threshold, and whether it is only an upper bound.

    ``values``, (population,), are the statistic under random draws. ``mix(parents, level)`` makes
    each draw a clone of its parent, moves it at random above the level, and returns the new values.
    """
    share = 1.0
    while share > floor:
        level = _next_level(values, tie)
        if level >= threshold or np.mean(values >= threshold) >= 0.5:
            return share * float(np.mean(values >= threshold)), False
        alive = np.flatnonzero(values > level)
        if len(alive) == 0:
            # All sit on one peak below the observed value, so its share bounds the p-value.
            return share, True
        share *= len(alive) / len(values)
        values = mix(np.resize(rng.permutation(alive), len(values)), level)
    return floor, True


def _next_level(values: Array, tie: float) -> float:
    """Return a level just above the median of ``values``, or lower if their upper half is tied."""
    median = float(np.partition(values, len(values) // 2)[len(values) // 2])
    lower = values[values < values.max() - tie]
    return (min(median, float(lower.max())) if len(lower) else median) + tie


@compiled
def _wander(
    pairs: Array, flips: Array, fields: Array, values: Array, level: float, sites: Array
) -> None:
    """Flip each pattern at its ``sites`` in turn, unless that takes it down to the level.

    ``fields`` holds Aε, so a refused flip costs O(1) and an accepted one O(n).
    """
    for pattern in range(flips.shape[0]):
        signs, field = flips[pattern], fields[pattern]
        for site in sites[pattern]:
            value = values[pattern] - 4.0 * signs[site] * field[site]
            if value > level:
                values[pattern] = value
                signs[site] = -signs[site]
                step, row = 2.0 * signs[site], pairs[site]
                for other in range(row.shape[0]):
                    field[other] += step * row[other]
