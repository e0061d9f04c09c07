"""The options of a test, validated once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import Literal, get_args

import numpy as np

from hdsign_dask.errors import InputError, one_of
from hdsign_dask.stats import Array
from hdsign_dask.stats.background import Background
from hdsign_dask.stats.design import ONE_SAMPLE, Design
from hdsign_dask.stats.weights import Weight, WeightLike, parse_weight

Scale = Literal["none", "diagonal", "leave_two_out"]
Calibration = Literal["auto", "normal", "flip", "saddlepoint", "permutation", "rotation"]
NanPolicy = Literal["raise", "omit", "omit_features", "omit_values"]
Precision = Literal["double", "single"]
Alternative = Literal["dense", "sparse", "directional", "any"]
Adjustment = Literal["bh", "by", "holm", "maxt", "none"]
Family = Literal["set", "all"]
Transform = Literal["log2", "logit", "clr"]
Contrasts = Literal["reference", "pairs"]
MIN_SAMPLES = 3
MOST_RESAMPLES = 10**9

RandomState = int | np.random.Generator | None


@dataclass(frozen=True)
class Options:
    """What to compute, validated once. Build it with `Options.parse`."""

    labels: tuple[str, ...]
    """One label for each weight that the user asked for."""
    members: tuple[tuple[Weight, ...], ...]
    """The plain weights behind each label: three for ``adaptive``, else one."""
    scale: str
    calibration: str
    n_resamples: int
    seed: int
    nan_policy: str
    precision: str
    alternative: str = "dense"
    leading: int = 0
    shared_draws: bool = False
    """Whether to keep each test's statistic under the draws that all sets share, for ``maxt``."""
    design: Design = ONE_SAMPLE
    automatic: bool = True
    """Whether the user's calibration is ``auto``, even where no p-value is resampled."""
    lists_weights: bool = False
    """Whether the user gave a list of weights, so that the result has a dim for them."""
    weighted: bool = False
    """Whether the features have weights."""
    times: Array | None = field(default=None, compare=False)
    """Each sample's rank in time, or NaN, if the samples lie along a time coordinate."""
    kin: tuple[tuple[Array, Array, Array], ...] = field(default=(), compare=False)
    """For each column of the sheet that might be a unit: some samples, their levels in it, and
    which of them are the few to compare pair by pair.
    """
    contrasts: tuple[Design, ...] = ()
    """The design of each contrast, if there are any. `design` is then the first of them."""
    backgrounds: Mapping[tuple[int, int], Background] = field(default_factory=dict, compare=False)
    """Under each slice and group, what all features tell, where a screen needs that."""
    background: Background | None = field(default=None, compare=False)
    """That of one slice and group, after `for_group`."""
    competitive: bool = False
    radii_only: bool = False
    """Whether a fit may stop once it has the radii."""
    bands: int = 1
    """In how many bands of rows the pair matrix of many units is formed. The planner sets it."""

    def for_group(self, slice_: int, group: int) -> "Options":
        """Return the options of the tests of one slice and group, with their design and background.

        Each group of ``by`` is repeated for each contrast, and the contrasts vary fastest.
        """
        if not (self.contrasts or self.backgrounds):
            return self
        design = self.contrasts[group % len(self.contrasts)] if self.contrasts else self.design
        background = self.backgrounds.get((slice_, group))
        return replace(self, design=design, background=background, contrasts=(), backgrounds={})

    @cached_property
    def weights(self) -> tuple[Weight, ...]:
        """The distinct plain weights to compute."""
        distinct: list[Weight] = []
        for weight in (weight for members in self.members for weight in members):
            if weight not in distinct:
                distinct.append(weight)
        return tuple(distinct)

    @cached_property
    def exponents(self) -> list[float]:
        """The m in K(r) = r^m of each plain weight of a comparison, which takes no functions."""
        return [weight.rule for weight in self.weights if not callable(weight.rule)]

    @property
    def seeks_equal_samples(self) -> bool:
        """Whether a set in which most samples are equal is to get a test of its own."""
        return self.automatic and self.design.compares

    @cached_property
    def member_columns(self) -> list[list[int]]:
        """For each of the user's weights, the places of its members among `weights`."""
        return [[self.weights.index(weight) for weight in members] for members in self.members]

    @property
    def fits_pairs(self) -> bool:
        """Whether the scales are fitted anew for each pair of samples."""
        return self.scale == "leave_two_out"

    @property
    def rotates(self) -> bool:
        return self.calibration == "rotation"

    @property
    def needs_background(self) -> bool:
        """Whether a screen weights its samples by their radii over all features."""
        return self.competitive or (self.rotates and any(one != 1 for one in self.exponents))

    def takes_background_radii(self, n_features: Array) -> Array:
        """Return whether sets of these sizes are small enough for those radii."""
        return n_features <= (-1 if self.background is None else self.background.n_features / 10)

    @cached_property
    def for_background(self) -> "Options":
        """The options of the pass that finds the background.

        Under rotation a set keeps every sample that it has, so a missing value costs no radius.
        """
        keeps_rows = self.rotates and self.nan_policy != "omit_features"
        return replace(
            self,
            calibration="normal",
            automatic=False,
            alternative=self.alternative if self.competitive else "dense",
            radii_only=True,
            leading=0,
            shared_draws=False,
            nan_policy="omit_values" if keeps_rows else self.nan_policy,
        )

    @property
    def fits_scales(self) -> bool:
        return self.scale != "none"

    @property
    def alters_columns(self) -> bool:
        """Whether some features may be scaled or left out."""
        return self.fits_scales or self.weighted or self.nan_policy == "omit_features"

    @property
    def has_gaps(self) -> bool:
        """Whether single values may be missing."""
        return self.nan_policy == "omit_values"

    @property
    def may_lose_samples(self) -> bool:
        """Whether missing values may leave a whole sample out of a test."""
        return self.nan_policy in ("omit", "omit_values")

    @property
    def single(self) -> bool:
        return self.precision == "single"

    @property
    def resamples(self) -> bool:
        """Whether the test needs more than z: a resampled p-value, or the shared draws."""
        return self.calibration != "normal" or self.shared_draws

    @property
    def may_need_spectrum(self) -> bool:
        """Whether a p-value may come from the saddlepoint formula."""
        return self.calibration in ("auto", "saddlepoint")

    @cached_property
    def other_alternatives(self) -> tuple[str, ...]:
        """The alternatives to test besides the dense one, which is always tested.

        The directional test needs two groups or a trend, so ``any`` leaves it out for more groups.
        """
        if self.competitive:  # That test has a reducer of its own.
            return ()
        if self.alternative != "any":
            return () if self.alternative == "dense" else (self.alternative,)
        return ("sparse", "directional") if self.design.widths[1] == 1 else ("sparse",)

    @property
    def needs_features(self) -> bool:
        """Whether the per-feature pass must follow the dense test."""
        return bool(self.other_alternatives or self.leading or self.competitive)

    @cached_property
    def for_dense_test(self) -> "Options":
        """The options of the dense test. It is not resampled where its p-value is not shown."""
        if self.alternative in ("dense", "any") and not self.competitive:
            return self
        return replace(self, calibration="normal", shared_draws=False)

    @cached_property
    def for_features(self) -> "Options":
        """The options of the per-feature pass.

        That pass needs one radius a sample, so ``diagonal`` stands in for ``leave_two_out``.
        """
        shared = self.shared_draws and bool(self.other_alternatives)
        scale = "diagonal" if self.fits_pairs else self.scale
        return replace(self, shared_draws=shared, scale=scale)

    def made_competitive(self) -> "Options":
        """Return the options of a competitive screen, or refuse what cannot go with it."""
        if self.alternative in ("sparse", "any"):
            obstacle = f"alternative {self.alternative!r}. Use 'dense' or 'directional'"
        elif self.calibration != "auto":
            obstacle = f"calibration {self.calibration!r}, since it has a p-value of its own"
        elif self.fits_pairs:
            obstacle = "scale 'leave_two_out', which gives a sample no one weight. Use 'diagonal'"
        elif len(self.exponents) < len(self.weights):
            obstacle = "a weight function. Give a named weight or an exponent"
        else:
            return replace(self, competitive=True)
        raise InputError(f"competitive cannot go with {obstacle}.")

    def _check(self) -> "Options":
        if self.other_alternatives and self.fits_pairs:
            raise InputError(
                f"alternative {self.alternative!r} cannot go with scale 'leave_two_out', under "
                "which a sample has no one weight. Use scale 'diagonal'."
            )
        if self.has_gaps and self.fits_pairs:
            raise InputError(
                "nan_policy 'omit_values' cannot go with scale 'leave_two_out'; use 'diagonal'."
            )
        if self.rotates and self.has_gaps:
            raise InputError(
                "calibration 'rotation' turns all features together, so it cannot go with "
                "nan_policy 'omit_values'. Use 'omit_features'."
            )
        if self.rotates and self.fits_pairs:
            raise InputError(
                "calibration 'rotation' cannot go with scale 'leave_two_out'; use 'diagonal'."
            )
        if self.rotates and any(callable(weight.rule) for weight in self.weights):
            raise InputError(
                "calibration 'rotation' takes a named weight or an exponent, not a weight function."
            )
        if "sparse" in self.other_alternatives and self.calibration == "saddlepoint":
            raise InputError(
                f"alternative {self.alternative!r} cannot go with calibration 'saddlepoint': the "
                "largest of many scores has no such formula. Use calibration 'auto'."
            )
        return self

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
        precision: str = "double",
        alternative: str = "dense",
        leading: int = 0,
    ) -> "Options":
        """Return the checked options, from the arguments of `sign_test` that have these names."""
        parsed = [parse_weight(one) for one in (weight if is_list(weight) else [weight])]  # type: ignore[union-attr]
        if not parsed:
            raise InputError("weight is an empty list; name at least one weight.")
        return cls(
            labels=_distinct_labels([label for label, _ in parsed]),
            members=tuple(members for _, members in parsed),
            scale=one_of("scale", scale, get_args(Scale)),
            calibration=one_of("calibration", calibration, get_args(Calibration)),
            n_resamples=whole_number("n_resamples", n_resamples, 1, MOST_RESAMPLES),
            seed=seed_of(rng),
            nan_policy=one_of("nan_policy", nan_policy, get_args(NanPolicy)),
            precision=one_of("precision", precision, get_args(Precision)),
            alternative=one_of("alternative", alternative, get_args(Alternative)),
            leading=whole_number("leading", leading, least=0),
            automatic=calibration == "auto",
            lists_weights=is_list(weight),
        )._check()


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple | range) or (
        isinstance(value, np.ndarray) and value.ndim == 1
    )


def whole_number(name: str, value: object, least: int, most: float = np.inf) -> int:
    """Return ``value`` as an integer within the limits, or raise an error that names the option."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > most:
        raise InputError(f"{name} is {value:,}, which is over the limit of {most:,}.")
    return int(value)


def seed_of(rng: RandomState) -> int:
    """Return one number for ``rng``, from which every task derives its own draws."""
    if rng is None or isinstance(rng, np.random.Generator):
        return int(np.random.default_rng(rng).integers(2**31))
    return whole_number("rng (unless a numpy Generator or None)", rng, least=0)


def _distinct_labels(labels: list[str]) -> tuple[str, ...]:
    """Return the labels with any repeats numbered, such as two lambdas, so that each can be
    selected.
    """
    return tuple(
        f"{label}_{labels[:at].count(label) + 1}" if label in labels[:at] else label
        for at, label in enumerate(labels)
    )
