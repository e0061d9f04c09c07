"""Random sign flips by looking up, which is about three times as fast as by matrix products.

The samples are cut into blocks of four. For each pair of blocks, a table has their share of εᵀAε
under all 256 patterns of their signs. The draws and the p-value are those of `flips.random_pvalue`.
"""

from functools import lru_cache

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.compiling import compiled
from hdsign_dask.stats.pvalues import flips
from hdsign_dask.stats.pvalues.flips import BATCH


def random_pvalue(
    pairs: Array, threshold: float, seed: int, count: int, wanted: int
) -> tuple[float, int]:
    """Return what `flips.random_pvalue` does."""
    codes, enough = _codes(seed, count, len(pairs)), flips.enough_hits(count)
    return _sequential(np.ascontiguousarray(pairs), codes, threshold, count, enough, wanted)


@lru_cache(maxsize=16)
def _codes(seed: int, count: int, n: int) -> Array:
    """Return each block's signs as a number from 0 to 15, (batches, blocks + 3, `BATCH`).

    Bit k is set where the block's sample k has the sign +1.
    """
    codes = np.zeros((-(-count // BATCH), -(-n // 4) + 3, BATCH), np.uint8)
    for own, signs in zip(codes, flips.batches(seed, count, np.arange(n)), strict=True):
        for bit in range(4):
            positive = (signs[bit::4] > 0).astype(np.uint8)
            own[: len(positive), : signs.shape[1]] |= positive << bit
    return codes


@compiled
def _tables(pairs: Array) -> Array:
    """Return the table of each block a with itself and each later block b, at [a, b - a].

    Its entry 16 u + v is for the pattern u in a and v in b. Three more tables of zeros follow.
    """
    n, blocks = len(pairs), -(-len(pairs) // 4)
    tables, sums = np.empty((blocks, blocks + 3, 256)), np.empty((4, 16))
    signs = np.empty((4, 16))
    for bit in range(4):
        for code in range(16):
            signs[bit, code] = 1.0 if code >> bit & 1 else -1.0
    for a in range(blocks):
        for later in range(blocks - a):
            for row in range(4):
                for v in range(16):
                    sums[row, v] = 0.0
                for column in range(4):
                    i, j = 4 * a + row, 4 * (a + later) + column
                    if i < j < n:
                        pair = pairs[i, j] + pairs[j, i]
                        for v in range(16):
                            sums[row, v] += pair * signs[column, v]
            for u in range(16):
                s0, s1, s2, s3 = signs[0, u], signs[1, u], signs[2, u], signs[3, u]
                for v in range(16):
                    tables[a, later, np.uint64(16 * u + v)] = (
                        s0 * sums[0, v] + s1 * sums[1, v] + s2 * sums[2, v] + s3 * sums[3, v]
                    )
        for later in range(blocks - a, blocks - a + 3):
            for entry in range(256):
                tables[a, later, entry] = 0.0
    return tables


@compiled
def _sequential(
    pairs: Array, codes: Array, threshold: float, count: int, enough: int, wanted: int
) -> tuple[float, int]:
    """Draw batch after batch, and stop by the rules of `flips.sequential_pvalue`."""
    tables, totals = _tables(pairs), np.empty(BATCH)
    reached = drawn = 0
    for batch in range(len(codes)):
        for flip in range(BATCH):
            totals[flip] = 0.0
        for a in range(len(tables)):
            for later in range(0, len(tables) - a, 4):
                t0, t1 = tables[a, later], tables[a, later + 1]
                t2, t3 = tables[a, later + 2], tables[a, later + 3]
                own, others = codes[batch, a], codes[batch, a + later :]
                for flip in range(BATCH):
                    u = np.uint64(own[flip]) * np.uint64(16)
                    totals[flip] += (t0[u + others[0, flip]] + t1[u + others[1, flip]]) + (
                        t2[u + others[2, flip]] + t3[u + others[3, flip]]
                    )
        for flip in range(min(BATCH, count - drawn)):
            drawn += 1
            reached += int(totals[flip] >= threshold)
            if reached == enough:
                return enough / drawn, enough
        if reached < wanted and (reached + 1) * count < 2 * wanted * drawn:
            break
    return (reached + 1) / (drawn + 1), reached
