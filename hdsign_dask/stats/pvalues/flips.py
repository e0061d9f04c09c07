"""Sign flips: the null distribution of εᵀAε, by enumeration and by random draws."""

from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np

from hdsign_dask.stats import Array

BATCH = 256
"""Flips are drawn in numbered batches, so that any task can draw any part of them."""

TIE = 1e-10
"""Values this close, as a share of the Frobenius norm of A, are ties."""

_WORDS = BATCH // 64
_CACHED_ROWS = 256
_TILE = 256


def signs(seed: int, batch: int, positions: Array) -> Array:
    """Return one batch of flips, (samples, `BATCH`), for the samples at increasing ``positions``.

    A sample's signs depend on the seed and its position alone.
    """
    if len(positions) == 0:
        return np.zeros((0, BATCH))
    first, last = int(positions[0]), int(positions[-1])
    if last >= _CACHED_ROWS:
        return _draw(seed, batch, first, positions - first)
    table = _leading_rows(seed, batch, 1 << last.bit_length())
    return table[first : last + 1] if last - first + 1 == len(positions) else table[positions]


@lru_cache(maxsize=48)
def _leading_rows(seed: int, batch: int, count: int) -> Array:
    return _draw(seed, batch, 0, np.arange(count))


def _draw(seed: int, batch: int, first: int, offsets: Array) -> Array:
    bits = np.random.PCG64([seed, batch])
    bits.advance(first * _WORDS)
    words = bits.random_raw((int(offsets[-1]) + 1, _WORDS))[offsets].astype("<u8")
    return 1 - 2 * np.unpackbits(words.view(np.uint8), axis=1).astype(np.float32)


def batches(seed: int, count: int, positions: Array) -> Iterator[Array]:
    """Yield ``count`` flips of the samples at ``positions``, in batches of (samples, flips)."""
    for batch, start in enumerate(range(0, count, BATCH)):
        yield signs(seed, batch, positions)[:, : count - start]


def tile_totals(tile: Array, seed: int, count: int, left: Array, right: Array) -> Array:
    """Return a tile's share of εᵀAε under ``count`` flips, (count,).

    The tile's rows are the samples at the positions ``left``, and its columns those at ``right``.
    """
    totals, others = [], batches(seed, count, right)
    for down in batches(seed, count, left):
        across = down if left is right else next(others)
        totals.append(np.einsum("ib,ib->b", down, tile @ across))
    return np.concatenate(totals)


def excesses(pairs: Array, threshold: float, seed: int, count: int) -> Iterator[Array]:
    """Yield numbers with the sign of εᵀAε - threshold, for batches of flips of A, (n, n).

    They are taken in float32, which is twice as fast, wherever that is sure to give the sign.
    """
    norm = float(np.linalg.norm(pairs))
    rough = (pairs / norm).astype(np.float32)
    doubt = 2e-7 * len(pairs) ** 2
    for flips in batches(seed, count, np.arange(len(pairs))):
        totals = np.einsum("ib,ib->b", rough @ flips, flips, dtype=np.float32)
        excess = totals - np.float64(threshold / norm)
        close = (np.abs(excess) < doubt).nonzero()[0]
        if len(close):
            some = flips[:, close]
            excess[close] = np.einsum("ib,ib->b", pairs @ some, some) - threshold
        yield excess


def random_pvalue(
    pairs: Array, threshold: float, seed: int, count: int, wanted: int
) -> tuple[float, int]:
    """Return the `sequential_pvalue` of εᵀAε ≥ threshold, for random flips of A, (n, n)."""
    return sequential_pvalue(excesses(pairs, threshold, seed, count), 0.0, count, wanted)


def enough_hits(count: int) -> int:
    """Return how many of ``count`` draws must reach the observed value for drawing to stop."""
    return max(200, count // 50)


def sequential_pvalue(
    totals: Iterable[Array], threshold: float, count: int, wanted: int = 0
) -> tuple[float, int]:
    """Return the Monte Carlo p-value, and the number of draws that reached the threshold.

    ``totals`` are batches of the statistic under at most ``count`` draws. Drawing stops once enough
    have reached the threshold (Besag and Clifford, Biometrika 1991), which keeps the p-value valid
    and makes a null test cheap. It also stops, and the p-value is then of no use, once it is plain
    that too few will reach it for ``wanted`` to be safe.
    """
    enough = enough_hits(count)
    reached = drawn = 0
    for batch in totals:
        hits = (batch >= threshold).nonzero()[0]
        if reached + len(hits) >= enough:
            return enough / (drawn + int(hits[enough - reached - 1]) + 1), enough
        reached += len(hits)
        drawn += len(batch)
        if reached < wanted and (reached + 1) * count < 2 * wanted * drawn:
            break
    return (reached + 1) / (drawn + 1), reached


def exact_pvalue(pairs: Array, threshold: float) -> float:
    """Return the share of all sign patterns with εᵀAε ≥ threshold, for A of shape (n, n).

    With ε split in two halves, the values of all patterns are one matrix product. The last sign is
    held fixed, since ε and -ε give the same value.
    """
    half = len(pairs) // 2
    left, right = patterns(half), patterns(len(pairs) - half)
    right = right[: len(right) // 2]
    within_left = np.einsum("bi,bi->b", left @ pairs[:half, :half], left)
    within_right = np.einsum("bi,bi->b", right @ pairs[half:, half:], right)
    rows = np.column_stack([2 * left @ pairs[:half, half:], within_left, np.ones(len(left))])
    columns = np.column_stack([right, np.ones(len(right)), within_right]).T
    reached = sum(
        int(np.count_nonzero(rows[i : i + _TILE] @ columns[:, j : j + _TILE] >= threshold))
        for i in range(0, len(left), _TILE)
        for j in range(0, len(right), _TILE)
    )
    return reached / (len(left) * len(right))


@lru_cache(maxsize=16)
def patterns(length: int) -> Array:
    """Return all patterns of ``length`` signs, (2^length, length)."""
    return 1.0 - 2.0 * ((np.arange(2**length)[:, None] >> np.arange(length)) & 1)
