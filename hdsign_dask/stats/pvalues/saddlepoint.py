"""Upper tail of a weighted sum of chi-squares, by Barndorff-Nielsen's saddlepoint formula."""

import numpy as np
from scipy.special import ndtr

from hdsign_dask.stats.pvalues.spectrum import Spectrum


def saddlepoint_pvalue(spectrum: Spectrum, observed: float) -> float:
    """Return P(Q ≥ observed) for the centred law Q that ``spectrum`` describes."""
    from scipy.optimize import brentq  # Slow to import, and small cohorts never come here.

    counts = spectrum.multiplicities
    unit = np.sqrt(2 * counts @ spectrum.values**2 + spectrum.normal_variance)
    values = spectrum.values / unit
    normal = spectrum.normal_variance / unit**2
    x = observed / unit
    if abs(x) < 1e-4:
        # At the mean the formula is 0/0; this is its limit, with the slope there.
        return float(ndtr(-(x + 8 * (counts @ values**3) / 6)))

    def excess_slope(s: float) -> float:
        return float(counts @ (2 * s * values**2 / (1 - 2 * s * values)) + normal * s - x)

    # The cumulant function has a pole at 1 / 2λ; without one on this side, search far out.
    side = np.sign(x)
    end = side * (1 - 1e-14) / max(2 * float(np.max(side * values, initial=0.0)), 1e-12)
    if side * excess_slope(end) < 0:
        return 0.0 if x > 0 else 1.0
    s = brentq(excess_slope, 0.0, end, xtol=1e-300, rtol=1e-14, maxiter=500)
    cumulant = counts @ (-0.5 * np.log1p(-2 * s * values) - s * values) + normal * s**2 / 2
    curvature = counts @ (2 * values**2 / (1 - 2 * s * values) ** 2) + normal
    w = side * np.sqrt(2 * (s * x - cumulant))
    return float(ndtr(-(w + np.log(s * np.sqrt(curvature) / w) / w)))
