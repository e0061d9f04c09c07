"""The options of a test, validated once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral

import numpy as np

from hdsign_dask.errors import InputError, one_of
from hdsign_dask.stats.weights import Weight, WeightLike, parse_weight

SCALES = ("none", "diagonal", "leave_two_out")
CALIBRATIONS = ("auto", "normal", "flip", "saddlepoint")
NAN_POLICIES = ("raise", "omit", "omit_features")
MIN_SAMPLES = 3

RandomState = int | np.random.Generator | None


@dataclass(frozen=True)
class Options:
    """What to compute. Build it with `Options.parse`."""

    labels: tuple[str, ...]
    """One label for each weight that the user asked for."""
    members: tuple[tuple[Weight, ...], ...]
    """The plain weights behind each label: three for ``adaptive``, else one."""
    scale: str
    calibration: str
    n_resamples: int
    seed: int
    nan_policy: str
    shared_flips: bool = False
    """Whether to keep each test's statistic under the flips that all sets share."""

    @cached_property
    def weights(self) -> tuple[Weight, ...]:
        """The distinct plain weights to compute."""
        distinct: list[Weight] = []
        for weight in (weight for members in self.members for weight in members):
            if weight not in distinct:
                distinct.append(weight)
        return tuple(distinct)

    @classmethod
    def parse(
        cls,
        *,
        weight: WeightLike | Sequence[WeightLike] = "optimal",
        scale: str = "none",
        calibration: str = "auto",
        n_resamples: int = 9999,
        rng: RandomState = 0,
        nan_policy: str = "raise",
        shared_flips: bool = False,
    ) -> "Options":
        parsed = [parse_weight(one) for one in (weight if is_list(weight) else [weight])]  # type: ignore[union-attr]
        if not parsed:
            raise InputError("weight is an empty list; name at least one weight.")
        return cls(
            labels=_distinct_labels([label for label, _ in parsed]),
            members=tuple(members for _, members in parsed),
            scale=one_of("scale", scale, SCALES),
            calibration=one_of("calibration", calibration, CALIBRATIONS),
            n_resamples=whole_number("n_resamples", n_resamples, least=1),
            seed=seed_of(rng),
            nan_policy=one_of("nan_policy", nan_policy, NAN_POLICIES),
            shared_flips=shared_flips,
        )


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple | range) or (
        isinstance(value, np.ndarray) and value.ndim == 1
    )


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def seed_of(rng: RandomState) -> int:
    """Reduce ``rng`` to one number, from which every task derives its own draws."""
    if rng is None or isinstance(rng, np.random.Generator):
        return int(np.random.default_rng(rng).integers(2**31))
    return whole_number("rng (unless a numpy Generator or None)", rng, least=0)


def _distinct_labels(labels: list[str]) -> tuple[str, ...]:
    """Number the repeats, such as two lambdas, so that each can be selected."""
    return tuple(
        f"{label}_{labels[:at].count(label) + 1}" if label in labels[:at] else label
        for at, label in enumerate(labels)
    )
