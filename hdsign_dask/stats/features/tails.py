"""The far tail of |Σ ε_i v_i| for many features at once."""

import numpy as np
from scipy.special import chdtrc, erfcx

from hdsign_dask.stats import Array

_PANEL = 2**15
_MOST_STEPS = 60
_PINELIS = 2 * np.e**3 / 9


def tails(vectors: Array, level: float, cautious: bool = True) -> Array:
    """Return the share of sign patterns that reach ``level``, for each feature of (k, n, features).

    With k = 1 it is a saddlepoint's, which if ``cautious`` allows for the steps between the values
    that few or equal terms can add up to. With more it is Pinelis's bound (Annals of Statistics
    1994).
    """
    found = np.zeros(vectors.shape[2])
    step = max(1, _PANEL // vectors.shape[1])
    for start in range(0, len(found), step):
        panel = vectors[:, :, start : start + step]
        sizes = np.abs(panel[0]) if len(panel) == 1 else np.linalg.norm(panel, axis=0)
        within = np.flatnonzero(sizes.sum(axis=0) > level)
        if len(panel) == 1:
            found[start + within] = 2 * _one_side(sizes.T[within], level, cautious)
        else:
            columns = panel.transpose(2, 0, 1)[within]
            widest = np.linalg.eigvalsh(columns @ columns.mT)[:, -1]
            found[start + within] = _PINELIS * chdtrc(len(panel), level**2 / widest)
    return np.minimum(found, 1.0)


def _one_side(sizes: Array, level: float, cautious: bool) -> Array:
    """Return the upper tail for each row of ``sizes``, (features, n), which holds the |v_i|.

    It is Chernoff's bound, times the part of that bound that a normal law would have.
    """
    squares = sizes * sizes
    tilts, moving = level / squares.sum(axis=1), np.arange(len(sizes))
    own, own_squares = sizes, squares
    for _ in range(_MOST_STEPS):  # The mean is concave in the tilt, so Newton's steps only rise.
        means = np.tanh(own * tilts[moving, None])
        short = level - np.vecdot(own, means)
        variance = np.vecdot(own_squares, 1 - means * means) + 1e-300
        tilts[moving] += short / variance
        going = short**2 > 1e-3 * variance * np.minimum(1, tilts[moving] ** 2 * variance)
        if not going.any():
            break
        if not going.all():
            moving, own, own_squares = moving[going], own[going], own_squares[going]
    odds = np.exp(sizes * (-2 * tilts[:, None]))
    bound = tilts * (sizes.sum(axis=1) - level) + np.log(0.5 + odds / 2).sum(axis=1)
    doubts = 4 * odds / (1 + odds) ** 2 + 1e-300
    variance = np.vecdot(squares, doubts)
    if cautious:  # A geometric series over the steps, from the normal density at its peak.
        step = 2 * np.sqrt(variance / doubts.sum(axis=1))
        part = step / np.sqrt(2 * np.pi * variance) / (1e-300 - np.expm1(-tilts * step))
    else:
        part = erfcx(tilts * np.sqrt(variance / 2)) / 2
    tail: Array = np.exp(bound) * np.minimum(part, 1.0)
    return tail
