"""The weight K(r) that a sample gets for its distance r from the null location."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import numpy as np

from hdsign_dask.errors import InputError, unknown
from hdsign_dask.stats import Array

WeightLike = str | float | Callable[[Array], Array]

# Squares of weights are multiplied in pairs, and the product must stay a float64.
_LARGEST_LOG_WEIGHT = 340.0


@dataclass(frozen=True)
class Weight:
    """K(r) = r**rule for a number, else K(r) = rule(r)."""

    name: str
    rule: float | Callable[[Array], Array]


NAMED = {
    "optimal": Weight("optimal", -1.0),
    "sign": Weight("sign", 0.0),
    "mean": Weight("mean", 1.0),
}


def parse_weight(weight: object) -> tuple[str, tuple[Weight, ...]]:
    """Return the label of a user's weight and the plain weights it is made of."""
    if isinstance(weight, str):
        if weight == "adaptive":
            return weight, tuple(NAMED.values())
        if weight in NAMED:
            return weight, (NAMED[weight],)
        try:
            weight = float(weight.removeprefix("r^"))
        except ValueError:
            raise unknown("weight (or give an exponent)", weight, [*NAMED, "adaptive"]) from None
    if callable(weight):
        name = getattr(weight, "__name__", "function").strip("<>")
        return name, (Weight(name, weight),)
    if isinstance(weight, Real) and not isinstance(weight, bool) and np.isfinite(float(weight)):
        name = f"r^{float(weight):.12g}"
        return name, (Weight(name, float(weight)),)
    raise InputError(
        f"weight must be a name, a finite exponent or a function of the radii, not {weight!r}."
    )


def weigh(radii: Array, weight: Weight) -> tuple[Array, Array]:
    """Return the weights k of ``radii``, (..., n), without their common magnitude, and its
    logarithm.

    The true weights are ``k * exp(log_unit)``. The unit makes the heaviest pair's product 1, so no
    unit of the data can overflow the sums over pairs. A radius of 0 gets the weight 0.
    """
    away = radii > 0
    if callable(weight.rule):
        flat = radii.reshape(-1, radii.shape[-1])
        raw = np.reshape([_call(weight.rule, row) for row in flat], radii.shape)
        signs = np.sign(raw)
        logs = np.log(np.abs(raw), out=np.full(radii.shape, -np.inf), where=raw != 0)
    else:
        signs = away
        logs = np.where(away, weight.rule * np.log(np.where(away, radii, 1.0)), -np.inf)
    padded = np.concatenate([logs, np.full((*logs.shape[:-1], 2), -np.inf)], axis=-1)
    top = np.partition(padded, -2, axis=-1)
    first = np.where(np.isfinite(top[..., -1]), top[..., -1], 0.0)
    log_unit = np.where(np.isfinite(top[..., -2]), (first + top[..., -2]) / 2, first)
    if np.any(first - log_unit > _LARGEST_LOG_WEIGHT):
        raise InputError(
            f"Overflow: weight {weight.name!r} makes one sample over 1e295 times as heavy as "
            "any other. Use a milder weight."
        )
    return signs * np.exp(logs - log_unit[..., None]), log_unit


def _call(function: Callable[[Array], Array], radii: Array) -> Array:
    """Return the checked weights, (n,), that a user's function gives to the positive ``radii``."""
    weights = np.zeros(radii.shape)
    away = radii > 0
    if not away.any():
        return weights
    try:
        values = np.asarray(function(radii[away]))
        weights[away] = values.astype(np.float64, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The weight function must turn an array of {away.sum()} radii into as many real "
            f"numbers: {error}"
        ) from error
    if not np.isfinite(weights).all():
        bad = np.argmin(np.isfinite(weights))
        raise InputError(f"The weight function gave {weights[bad]} for the radius {radii[bad]:g}.")
    return weights


def effective_samples(squares: Array) -> Array:
    """Return how many equal samples would be worth as much as these, (...).

    ``squares``, (..., n), is the squared length of each sample's weighted vector.
    """
    shares = squares / np.maximum(squares.max(axis=-1, keepdims=True, initial=0.0), 1e-300)
    count: Array = shares.sum(axis=-1) ** 2 / np.maximum((shares**2).sum(axis=-1), 1e-300)
    return count
