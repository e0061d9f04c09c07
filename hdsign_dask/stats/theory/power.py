"""The paper's asymptotic power, and what follows from it: sample sizes and efficiencies."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import gammainccinv, gammaln, ndtr, ndtri

from hdsign_dask.errors import InputError
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import MIN_SAMPLES, whole_number
from hdsign_dask.stats.weights import Weight, WeightLike, parse_weight, weigh


@dataclass(frozen=True)
class Population:
    """What power depends on: the law of the radii, and how correlated the features are.

    Make one with `normal`, `t` or `mixture`, or estimate it with `hdsign_dask.pilot`. In the
    three families each feature has scale 1, and ``correlation`` is that of neighbours, falling
    off as in an autoregression. Efficiencies do not depend on it or on ``n_features``.

    Examples
    --------
    >>> Population.t(3, n_features=400, correlation=0.5).name
    't(3)'
    """

    name: str
    n_features: int
    cosine_variance: float
    """tr(Σ²) / tr(Σ)², the mean squared cosine between two samples."""
    radii: Array = field(repr=False, compare=False)
    probabilities: Array = field(repr=False, compare=False)
    df: float | None = None
    """The degrees of freedom of a t law, whose moments have a closed form."""
    observed_shift: float | None = None
    """The root mean square of a pilot's own shift from ``mu``."""

    @staticmethod
    def normal(*, n_features: int = 1, correlation: float = 0.0) -> "Population":
        """Return a normal population."""
        return _family("normal", n_features, correlation, np.ones(1), np.ones(1))

    @staticmethod
    def t(df: float, *, n_features: int = 1, correlation: float = 0.0) -> "Population":
        """Return a multivariate t population with ``df`` degrees of freedom."""
        if not 0 < df < np.inf:
            raise InputError(f"df must be a positive number, not {df}.")
        # Nodes evenly spaced in the normal score of the quantile, for weights with no closed form.
        scores = np.linspace(-8, 8, 1601)
        scales = np.sqrt(df / 2 / np.maximum(gammainccinv(df / 2, ndtr(scores)), 1e-200))
        return _family(f"t({df:g})", n_features, correlation, scales, np.exp(-(scores**2) / 2), df)

    @staticmethod
    def mixture(
        kappa: float, sigma: float, *, n_features: int = 1, correlation: float = 0.0
    ) -> "Population":
        """Return a normal population in which a share ``kappa`` is ``sigma`` times
        as spread out.
        """
        if not (0 <= kappa <= 1 and 0 < sigma < np.inf):
            raise InputError(
                f"kappa must be from 0 to 1 and sigma positive, not {kappa} and {sigma}."
            )
        scales = np.array([1, sigma])
        shares = np.array([1 - kappa, kappa])
        return _family(f"MN({kappa:g}, {sigma:g})", n_features, correlation, scales, shares)

    def efficacy(self, weight: WeightLike) -> float:
        """Return [E K(r)/r]² / E K(r)², which is 0 where the tails are too heavy for the weight."""
        plain = _plain(weight)
        if self.df is not None and not callable(plain.rule):
            if 2 * plain.rule >= self.df:
                return 0.0
            logs = 2 * _log_t_moment(self.df, plain.rule - 1) - _log_t_moment(
                self.df, 2 * plain.rule
            )
            return math.exp(logs) / self.n_features
        k = weigh(self.radii, plain)[0]
        spread = float(self.probabilities @ k**2)
        return float(self.probabilities @ (k / self.radii)) ** 2 / spread if spread else 0.0


def power(
    population: Population,
    n_samples: int,
    *,
    shift: Any = None,
    weight: WeightLike = "optimal",
    alpha: float = 0.05,
) -> float:
    """Return the asymptotic power, Φ(-z_α + n θᵀθ [E K(r)/r]² / (E K(r)² √(2 tr Σ²) / tr Σ)).

    The limit needs many weakly correlated features, and is optimistic in finite samples; see
    docs/planning.md.

    Parameters
    ----------
    population : Population
    n_samples : int
    shift : number or array
        The root mean square of θ over all features, or θ itself. For a pilot it is in the unit
        of the data, and by default the shift that the pilot shows.
    weight : str, number or function
        As in `sign_test`, but not ``"adaptive"``.
    alpha : float
        The level. For a screen, use the level that a set must reach after adjustment.

    Examples
    --------
    >>> round(power(Population.t(3, n_features=400), 40, shift=0.06), 2)
    0.65
    """
    signal = whole_number("n_samples", n_samples, MIN_SAMPLES) * _signal(population, shift, weight)
    return float(ndtr(ndtri(_probability("alpha", alpha)) + signal))


def sample_size(
    population: Population,
    power: float = 0.8,
    *,
    shift: Any = None,
    weight: WeightLike = "optimal",
    alpha: float = 0.05,
) -> int:
    """Return the fewest samples with the wanted asymptotic ``power``.

    The options are those of `power`.
    The number is never below the number at which a sign-flip p-value can reach ``alpha`` at all.

    Examples
    --------
    >>> sample_size(Population.t(3, n_features=400), 0.8, shift=0.06)
    49
    """
    needed = ndtri(_probability("power", power)) - ndtri(_probability("alpha", alpha))
    signal = _signal(population, shift, weight)
    if signal < 1e-300:
        raise InputError(
            "No number of samples gives that power: the shift, or the weight's efficacy, is 0."
        )
    return max(math.ceil(needed / signal), math.ceil(1 - math.log2(alpha)), MIN_SAMPLES)


def relative_efficiency(
    population: Population, weight: WeightLike = "optimal", versus: WeightLike = "mean"
) -> float:
    """Return how many samples the weight ``versus`` needs for each one that ``weight`` needs.

    Examples
    --------
    >>> round(relative_efficiency(Population.t(3), "optimal", "mean"), 6)
    3.0
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.divide(population.efficacy(weight), population.efficacy(versus)))


def autoregressive_trace(n_features: int, correlation: float) -> float:
    """Return tr(Σ²) for Σ_ij = correlation^|i-j|."""
    q, p = correlation**2, n_features
    return p * (1 + q) / (1 - q) - 2 * q * (1 - q**p) / (1 - q) ** 2


def _family(
    name: str,
    n_features: int,
    correlation: float,
    scales: Array,
    shares: Array,
    df: float | None = None,
) -> Population:
    p = whole_number("n_features", n_features, least=1)
    if not -1 < correlation < 1:
        raise InputError(f"correlation must lie between -1 and 1, not {correlation}.")
    cosine_variance = autoregressive_trace(p, correlation) / p**2
    return Population(name, p, cosine_variance, scales * p**0.5, shares / shares.sum(), df)


def _log_t_moment(df: float, order: float) -> float:
    """Return log E s^order for s² = df / χ²_df."""
    return float(order / 2 * math.log(df / 2) + gammaln((df - order) / 2) - gammaln(df / 2))


def _plain(weight: WeightLike) -> Weight:
    plain, *others = parse_weight(weight)[1]
    if others:
        raise InputError(
            "The adaptive weight has no power formula; compare optimal, sign and mean."
        )
    return plain


def _signal(population: Population, shift: Any, weight: WeightLike) -> float:
    """Return what each sample adds to the mean of z."""
    shift = population.observed_shift if shift is None else shift
    values = np.asarray(shift)
    if (
        values.dtype.kind not in "iuf"
        or not np.isfinite(values).all()
        or values.size not in (1, population.n_features)
    ):
        raise InputError(
            f"shift must be a number, or one for each of {population.n_features} features."
        )
    squared = population.n_features * float(np.mean(values.astype(float) ** 2))
    return squared * population.efficacy(weight) / math.sqrt(2 * population.cosine_variance)


def _probability(name: str, value: float) -> float:
    if not 0 < value < 1:
        raise InputError(f"{name} must lie between 0 and 1, not {value}.")
    return value
