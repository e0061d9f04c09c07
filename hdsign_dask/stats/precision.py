"""Products of many terms in float32, where that is safe."""

import numpy as np

from hdsign_dask.stats import Array

_LONGEST_SUM = 8192
_SMALLEST, _LARGEST = 1e-24, 1e36
_PROBED_ROWS = 16


def inner_products(left: Array, right: Array, single: bool) -> Array:
    """Return left @ rightᵀ in float64, for (rows, terms) and (columns, terms).

    If ``single``, it is added up from short float32 sums where those are safe.
    """
    rough = single_products(left, right) if single else None
    return left @ right.T if rough is None else rough.astype(np.float64, copy=False)


def single_products(left: Array, right: Array) -> Array | None:
    """Return left @ rightᵀ from float32 sums, or None where they are not safe.

    They are not where they would overflow or underflow, or would lose what tells the rows apart.
    That is so where the rows point one way, as raw levels do, or residuals beside a huge outlier.
    """
    down = left.astype(np.float32, copy=False)
    across = down if right is left else right.astype(np.float32, copy=False)
    if _point_one_way(down) or (across is not down and _point_one_way(across)):
        return None
    total: Array = down[:, :_LONGEST_SUM] @ across[:, :_LONGEST_SUM].T
    for start in range(_LONGEST_SUM, down.shape[1], _LONGEST_SUM):
        total = total.astype(np.float64, copy=False)
        total += down[:, start : start + _LONGEST_SUM] @ across[:, start : start + _LONGEST_SUM].T
    if right is left:
        return total if _in_range(total.diagonal(), left) else None
    sides = (down, left), (across, right)
    return total if all(_in_range(np.vecdot(one, one), given) for one, given in sides) else None


def _in_range(squares: Array, rows: Array) -> bool:
    small = np.flatnonzero(squares < _SMALLEST)
    return bool(np.all(squares < _LARGEST)) and not rows[small].any()


def _point_one_way(rows: Array) -> bool:
    """Return whether some of the rows have a typical cosine above a half, of either sign."""
    some = rows[:: -(-len(rows) // _PROBED_ROWS) or 1, :_LONGEST_SUM]
    squares = np.square(some @ some.T, dtype=np.float64)
    own = np.sqrt(squares.diagonal())
    count = np.count_nonzero(own)
    return bool(
        np.count_nonzero(4 * squares > np.outer(own, own)) - count > count * (count - 1) / 4
    )
