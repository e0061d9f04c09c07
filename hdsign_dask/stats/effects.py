"""How far the features moved on average: Huber's regression of each sample's mean on the design.

The test's own weights will not do. They favour the samples nearest to the null, and so pull an
estimate towards it.
"""

import numpy as np
from scipy.special import ndtri, stdtrit

from hdsign_dask.stats import Array
from hdsign_dask.stats.design import Design
from hdsign_dask.stats.medians import medians
from hdsign_dask.stats.units import Leverages, Units

_CUT = 1.345 / ndtri(0.75)
"""Residuals count in full up to this many times their median size."""

_TOLERANCE, _HASTY_ROUNDS, _MOST_ROUNDS = 1e-9, 12, 2000

_RESCALED_ROUNDS = 200
"""After so many rounds the scale is held fixed. It can cycle, and the fit at one scale cannot."""

_FEW_SAMPLES = 3.0
"""For the interval, the cut is wider by this over the residuals' degrees of freedom.

It was chosen by simulation, so that 95% of intervals cover normal data.
"""

_NO_SCALE = 1e-9
"""Huber's scale counts as 0 below this share of the largest residual."""


def mean_shifts(means: Array, rows: Array, design: Design) -> Array:
    """Return each test's shift and the ends of its 95% interval, (tests, 3).

    ``means``, (tests, rows), is each sample's mean over the features, and NaN for an omitted
    sample. The shift is NaN for three or more groups.
    """
    found = np.full((len(means), 3), np.nan)
    for tests, omitted in alike(np.isnan(means)):
        matrices = design.on(rows, omitted)
        columns = matrices.columns
        if not matrices.flaw and matrices.tested.shape[1] == 1 and len(columns) > columns.shape[1]:
            found[tests] = _last_coefficient(
                means[tests][:, matrices.places], columns, matrices.units
            )
    return found


def alike(omitted: Array) -> list[tuple[list[int], Array]]:
    """Return the tests that omit the same samples, with those samples, from
    (tests, rows) booleans.
    """
    tests: dict[bytes, list[int]] = {}
    for test, pattern in enumerate(omitted):
        tests.setdefault(pattern.tobytes(), []).append(test)
    return [(some, omitted[some[0]]) for some in tests.values()]


def bounded_residuals(values: Array, columns: Array) -> Array:
    """Return Huber's ψ of the residuals of ``values``, (tests, n), on ``columns``, in any unit."""
    values = values / (np.abs(values).max(axis=1, keepdims=True) + 1e-300)
    residuals = _huber_residuals(values, np.linalg.qr(columns)[0])
    limits = _limits(np.abs(residuals))
    bounded: Array = np.clip(residuals, -limits, limits) * (limits > 1e-9)
    return bounded


def _last_coefficient(values: Array, columns: Array, related: Units | None) -> Array:
    """Return the coefficient of the last of ``columns``, (n, q), with its interval, (tests, 3)."""
    basis, sizes = np.linalg.qr(columns)
    basis = np.asfortranarray(basis)
    units = np.abs(values).max(axis=1, keepdims=True) + 1e-300
    values = values / units
    residuals = _huber_residuals(values, basis)
    estimate = (values - residuals) @ basis[:, -1] / sizes[-1, -1]
    half = _half_width(residuals, basis, related) / abs(sizes[-1, -1])
    shifts: Array = units * np.column_stack([estimate, estimate - half, estimate + half])
    # Where most samples are fitted exactly, the others would count for nothing.
    no_scale = medians(np.abs(residuals)) < _NO_SCALE * np.abs(residuals).max(axis=1)
    if no_scale.any():
        shifts[no_scale] = units[no_scale] * plain_shift(values[no_scale], columns, related)
    return shifts


def plain_shift(values: Array, columns: Array, related: Units | None = None) -> Array:
    """Return the least-squares coefficient of the last column, with its interval, (tests, 3).

    ``values`` is (tests, n). For two groups this is the difference of their means, and the interval
    is near Welch's.
    """
    basis, sizes = np.linalg.qr(columns)
    residuals = values - values @ basis @ basis.T
    half = _sandwich(basis[:, -1] * residuals, basis, related) / abs(sizes[-1, -1])
    estimate = values @ basis[:, -1] / sizes[-1, -1]
    return np.column_stack([estimate, estimate - half, estimate + half])


def _sandwich(terms: Array, basis: Array, related: Units | None) -> Array:
    """Return half the width of a 95% interval, (tests,), from each sample's pull, (tests, n).

    The pulls of related samples are added up first. Each is enlarged by what the fit took from it,
    and the degrees of freedom are after Satterthwaite.
    """
    shares, left = basis[:, -1] ** 2, 1 - np.sum(basis**2, axis=1)
    count = len(left)
    if related is not None:
        terms, shares = related.sum(terms.T).T, related.sum(shares)
        left = Leverages.of(related, basis[:, :, None], 1).left[:, 0]
        count = int(np.count_nonzero(left))
    freedom = 1 / (shares @ shares + 1 / max(left.sum(), 1e-9) - 1 / max(count, 1))
    errors = np.linalg.norm(terms / np.sqrt(np.where(left > 1e-12, left, np.inf)), axis=1)
    half: Array = stdtrit(max(freedom, 1.0), 0.975) * errors
    return half


def _limits(sizes: Array) -> Array:
    """Return the size, (tests, 1), above which residuals are cut, from their sizes, (tests, n)."""
    limits: Array = _CUT * medians(sizes)[:, None] + 1e-15
    return limits


def _normal_matrices(weights: Array, basis: Array) -> Array:
    """Return basisᵀ diag(weights) basis, (tests, q, q), for ``weights`` of shape (tests, n)."""
    matrices: Array = (basis.T * weights[:, None]) @ basis
    return matrices


def _huber_residuals(values: Array, basis: Array) -> Array:
    """Return the residuals of Huber's regression of ``values``, (tests, n), on a basis, (n, q).

    It reweights from least squares, with the scale taken anew in each round. The first steps are
    lengthened by the secant rule, which halves the rounds.
    A fit that does not converge gives NaN.
    """
    residuals = values - values @ basis @ basis.T
    moving, own = np.arange(len(values)), residuals.copy()
    taken = last = np.zeros((len(values), basis.shape[1]))
    for done in range(_MOST_ROUNDS):
        sizes = np.abs(own)
        if done <= _RESCALED_ROUNDS:
            limits = _limits(sizes)
            has_scale = limits[:, 0] > 1e-12 * sizes.max(axis=1)
        weights = np.divide(limits, np.maximum(sizes, limits, out=sizes), out=sizes)
        step = (weights * own) @ basis
        if basis.shape[1] == 1:
            step /= weights @ basis**2
        else:
            normal = _normal_matrices(weights, basis) + 1e-15 * np.eye(basis.shape[1])
            step = np.linalg.solve(normal, step[..., None])[..., 0]
        if 0 < done < _HASTY_ROUNDS:
            slopes = np.vecdot(taken, last - step) / np.vecdot(taken, taken)
            taken, last = step / slopes.clip(0.4, 1.5)[:, None], step
        else:
            taken = last = step
        own -= taken @ basis.T
        going = np.abs(step).max(axis=1) > _TOLERANCE * limits[:, 0] + 1e-15
        going &= has_scale
        if not going.all():
            residuals[moving] = own
            moving, own, taken, last = moving[going], own[going], taken[going], last[going]
            limits, has_scale = limits[going], has_scale[going]
            if len(moving) == 0:
                break
    residuals[moving] = np.nan
    return np.asarray(residuals)


def _half_width(residuals: Array, basis: Array, related: Units | None) -> Array:
    """Return half the width of the last coefficient's interval, (tests,).

    It is a sandwich, with corrections for few samples and for leverage.
    """
    q, sizes = basis.shape[1], np.abs(residuals)
    limits = _limits(sizes)
    # The slope of Huber's ψ is a step. Smoothed, it is never 0 for a whole small group.
    slopes = 1 / (1 + np.minimum(sizes / limits, 10) ** 12)
    bread = np.linalg.inv(_normal_matrices(slopes, basis) + 1e-12 * np.eye(q))
    levers = bread[:, -1] @ basis.T
    # With few samples the scale is often too small by chance, and would cut sound residuals.
    limits = limits * (1 + _FEW_SAMPLES / (len(basis) - q))
    return _sandwich(levers * np.clip(residuals, -limits, limits), basis, related)
