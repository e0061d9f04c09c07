"""The paper's simulation: seven scenarios with Σ_ij = 0.5^|i-j| and 40 samples."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.one_sample.gram import from_grams
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.theory.power import Population, autoregressive_trace

SCENARIOS = ("I", "II", "III", "IV", "V", "VI", "VII")
WEIGHTS = ("mean", "sign", "optimal")
"""The paper's CQ, SS and OS."""
N_SAMPLES, CORRELATION, ALPHA = 40, 0.5, 0.05

_SHIFTED = {"size": 1.0, "dense": 0.5, "sparse": 0.05}
PATTERNS = tuple(_SHIFTED)
_DF, _KAPPA = {"II": 3, "III": 4}, {"IV": 0.2, "V": 0.8}
_COMPONENT_VARIANCE = {"VI": 3.0, "VII": 0.8 + 0.2 * 100}


def centre(scenario: str, p: int, pattern: str) -> Array:
    """Return θ, (p,), with θᵀθ / sqrt(tr Σ²) fixed.

    The paper prints tr Σ, but its table has tr Σ².
    """
    signal = (1.0 if scenario in ("V", "VII") else 0.1) * (pattern != "size")
    theta, count = np.zeros(p), round(p * _SHIFTED[pattern])
    theta[p - count :] = (signal * autoregressive_trace(p, CORRELATION) ** 0.5 / count) ** 0.5
    return theta


def population(scenario: str, p: int) -> tuple[Population, float]:
    """Return the law that theory assumes, and the scale of a feature in it."""
    if scenario in _DF:
        return Population.t(_DF[scenario], n_features=p, correlation=CORRELATION), 1.0
    if scenario in _KAPPA:
        return Population.mixture(_KAPPA[scenario], 10, n_features=p, correlation=CORRELATION), 1.0
    # With independent components the radii hardly vary, as in the normal case.
    scale = _COMPONENT_VARIANCE.get(scenario, 1.0) ** 0.5
    return Population.normal(n_features=p, correlation=CORRELATION), scale


def noise(scenario: str, p: int, runs: int, rng: np.random.Generator) -> Array:
    """Return samples of a scenario about 0, (runs, `N_SAMPLES`, p)."""
    shape, per_sample = (runs, N_SAMPLES, p), (runs, N_SAMPLES, 1)
    values = rng.standard_t(3, shape) if scenario == "VI" else rng.standard_normal(shape)
    if scenario in _DF:
        values /= np.sqrt(rng.chisquare(_DF[scenario], per_sample) / _DF[scenario])
    elif scenario in _KAPPA:
        values *= np.where(rng.random(per_sample) < _KAPPA[scenario], 10, 1)
    elif scenario == "VII":
        values *= np.where(rng.random(shape) < 0.2, 10, 1)
    correlated: Array = (values.reshape(-1, p) @ _root(p)).reshape(shape)
    return correlated


def rejections(scenario: str, centres: Sequence[Array], runs: int, seed: Sequence[int]) -> Array:
    """Return how often the normal p-value rejects, (centres, `WEIGHTS`). All share their noise."""
    p = len(centres[0])
    options = Options.parse(weight=WEIGHTS, calibration="normal")
    values = noise(scenario, p, runs, np.random.default_rng(seed))
    plain, counts = values @ values.transpose(0, 2, 1), []
    for theta in centres:
        along = values @ theta + theta @ theta / 2
        grams = plain + along[:, :, None] + along[:, None, :]
        records = from_grams(grams, np.full(runs, p), np.arange(N_SAMPLES), options).records
        counts.append(np.sum(records["pvalue"] < ALPHA, axis=0))
    return np.array(counts)


@lru_cache(maxsize=4)
def _root(p: int) -> Array:
    values, axes = np.linalg.eigh(
        CORRELATION ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    )
    root: Array = axes * np.sqrt(values) @ axes.T
    return root
