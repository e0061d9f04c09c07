"""The tail of a ratio of two weighted sums of chi-squares, for many tests at once.

It is the formula of `saddlepoint_pvalue`, compiled, since a screen with signal needs thousands.
"""

import math

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.compiling import compiled


@compiled
def tails(
    values: Array,
    counts: Array,
    observed: Array,
    numerator: float,
    denominators: Array,
    most: float,
) -> Array:
    """Return the chance that Σ λ χ²(κ) ≥ (observed / Σλ) Σ λ χ²(ν) / ν, for each test.

    The λ are the ``values``, (tests, m), and each stands ``counts``, (m,), times. κ is the
    ``numerator``, and ν is the test's own of the ``denominators``, (tests,). The ratio
    of the observed value to Σλ is cut at ``most``.
    """
    found, m = np.empty(len(values)), values.shape[1]
    weights, freedoms = np.empty(2 * m), np.empty(2 * m)
    for test in range(len(values)):
        top, total, size = 0.0, 0.0, 0
        for j in range(m):
            top = max(top, values[test, j])
        for j in range(m):
            if values[test, j] > 1e-12 * top:
                total += counts[j] * values[test, j]
        if not total > 0:
            found[test] = 0.0 if observed[test] > 0 else 1.0
            continue
        ratio = min(observed[test] / total, most) / denominators[test]
        for j in range(m):
            if values[test, j] > 1e-12 * top:
                weights[size], freedoms[size] = values[test, j] / top, counts[j] * numerator
                weights[size + 1] = -ratio * weights[size]
                freedoms[size + 1] = counts[j] * denominators[test]
                size += 2
        found[test] = _above_zero(weights, freedoms, size, ratio) if ratio > 1e-100 else 1.0
    return found


@compiled
def mean_tails(values: Array, observed: Array, rounding: float) -> Array:
    """Return the chance that Σ λ χ²(1) / Σ χ²(1) ≥ observed, for each test.

    The λ are the falling ``values``, (tests, m). Differences below ``rounding`` do not count.
    """
    found, freedoms = np.ones(len(values)), np.ones(values.shape[1])
    for test in range(len(values)):
        threshold = min(observed[test], values[test, 0] - rounding)
        if threshold > values[test, -1] + rounding:
            weights = (values[test] - threshold) / (values[test, 0] - threshold)
            found[test] = _above_zero(weights, freedoms, len(weights), -weights[-1])
    return found


@compiled
def _derivatives(weights: Array, freedoms: Array, size: int, s: float) -> tuple[float, float]:
    """Return the slope and the curvature of the cumulant function at ``s``."""
    slope = curvature = 0.0
    for j in range(size):
        term = weights[j] / (1 - 2 * s * weights[j])
        slope += freedoms[j] * term
        curvature += 2 * freedoms[j] * term * term
    return slope, curvature


@compiled
def _above_zero(weights: Array, freedoms: Array, size: int, ratio: float) -> float:
    """Return P(Σ a χ²(ν) ≥ 0), for the first ``size`` weights, which lie from -ratio to 1."""
    slope, curvature = _derivatives(weights, freedoms, size, 0.0)
    if abs(slope) < 1e-4 * math.sqrt(curvature):  # At the mean the formula is 0/0.
        skew = 0.0
        for j in range(size):
            skew += 8 * freedoms[j] * (weights[j] / math.sqrt(curvature)) ** 3
        return math.erfc((skew / 6 - slope / math.sqrt(curvature)) / math.sqrt(2)) / 2
    low, high, s = -0.5 / ratio, 0.5, 0.0
    for _ in range(500):  # This is Newton's method, kept between the poles by bisection.
        low, high = (s, high) if slope < 0 else (low, s)
        step = slope / curvature
        if abs(step) <= 1e-13 * abs(s):
            break
        s = s - step if low < s - step < high else (low + high) / 2
        slope, curvature = _derivatives(weights, freedoms, size, s)
    twice_cumulant = 0.0
    for j in range(size):
        twice_cumulant -= freedoms[j] * math.log1p(-2 * s * weights[j])
    w = math.copysign(math.sqrt(-twice_cumulant), s)
    return math.erfc((w + math.log(s * math.sqrt(curvature) / w) / w) / math.sqrt(2)) / 2
