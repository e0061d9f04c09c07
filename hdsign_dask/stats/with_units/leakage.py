"""The correlation that the fit on the covariates puts between the terms of different units.

It depends on how alike a unit's samples are. So the whitened samples are given a working covariance
Σ = σ²I + τ² ssᵀ within units, as if each unit had a random effect of its own. That is step 5. The
fits lie along the last axis: they are features with gaps, or the tests of a stack.
"""

from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.units import Units


class Leakage(NamedTuple):
    """D = C∘(PΣP) over the units, scaled so that ΣD = k. Off its diagonal it is LRᵀ + RLᵀ."""

    lost: Array
    """L, each unit's sums of c∘Q, (m, k q, fits)."""
    rest: Array
    """R, (m, k q, fits). For independent samples it is -L / 2."""
    left: Array
    """trace D / ΣD: the share of a score's variance that shows in the units' terms, (fits,)."""

    @staticmethod
    def of(
        units: Units, scales: Array, basis: Array, contrasts: Array, between: Array, trace: Array
    ) -> "Leakage":
        """Return it from s, (n, fits), which is 0 in a gap, Q, (n, q, fits), and c, (n, k, fits).

        ``trace`` is |Y|², and ``between`` is the part of it that lies along s in each unit. A
        ``between`` of 0 gives Σ = I.
        """
        k, along = contrasts.shape[1], units.sum(basis * scales[:, None])
        moments = np.einsum("aqf,arf->qrf", along, along)
        own, shared = _variances(units, scales, basis, along, moments, between, trace)
        means = units.sum(contrasts * scales[:, None])
        lost = np.stack([units.sum(basis * one[:, None]) for one in contrasts.swapaxes(0, 1)], 1)
        rest = np.einsum("akqf,qrf->akrf", lost, moments) / 2 - means[:, :, None] * along[:, None]
        total = own + shared * np.einsum("akf,akf->f", means, means) / k
        rest = rest * (shared / total) - lost * (own / total / 2)
        lost, rest = (one.reshape(len(units), k * basis.shape[1], -1) for one in (lost, rest))
        return Leakage(lost, rest, 1 + 2 * np.einsum("abf,abf->f", lost, rest) / k)


def part_between(units: Units, scales: Array, residuals: Array) -> Array:
    """Return the part of |y|², (fits,), that lies along s in each unit. Both are (n, fits)."""
    sizes = units.sum(scales**2)
    parts: Array = units.sum(scales * residuals) ** 2 / np.where(sizes > 0, sizes, np.inf)
    return np.asarray(parts.sum(axis=0))


def _variances(
    units: Units,
    scales: Array,
    basis: Array,
    along: Array,
    moments: Array,
    between: Array,
    trace: Array,
) -> tuple[Array, Array]:
    """Return σ² and τ², (fits,), in any unit, by equating the two sums with their means."""
    sizes = units.sum(scales**2)
    inverse, trace_ = 1 / np.where(sizes > 0, sizes, np.inf), np.where(trace > 0, trace, np.inf)
    relative = np.einsum("aqf,arf->qrf", along * inverse[:, None], along)
    whole, fitted, share = sizes.sum(axis=0), np.einsum("qqf->f", moments), between / trace_
    # The mean of the trace is a σ² + b τ², and that of the part between units is c σ² + d τ².
    a, b = np.count_nonzero(scales, axis=0) - np.einsum("iqf,iqf->f", basis, basis), whole - fitted
    c = np.count_nonzero(sizes, axis=0) - np.einsum("qqf->f", relative)
    d = whole - 2 * fitted + np.einsum("qrf,qrf->f", relative, moments)
    determinant = a * d - b * c
    is_told = determinant > 1e-9 * (a + 1) * whole  # It is not where the units are a covariate.
    determinant = np.where(is_told, determinant, np.inf)
    own = np.maximum((d - b * share) / determinant, 1e-3 / np.maximum(a, 1))
    return own, np.maximum((a * share - c) / determinant, 0.0)
