"""The record that one test leaves, and the codes in it."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.checks import MOST_HEAVY
from hdsign_dask.stats.options import Options


class Status(IntEnum):
    """``OK``, or why a number is missing. Results show the name in lower case."""

    OK = 0
    VARIANCE_NOT_POSITIVE = 1
    TOO_FEW_SAMPLES = 2
    NO_FEATURES = 3
    NO_MATCH = 4
    TOO_SMALL = 5
    TOO_LARGE = 6
    NOT_CONVERGED = 7
    DESIGN_FAILED = 8


class Method(IntEnum):
    """How a p-value was obtained."""

    NONE = 0
    NORMAL = 1
    EXACT = 2
    FLIP = 3
    SPLITTING = 4
    SADDLEPOINT = 5
    PERMUTATION = 6
    ANNEALING = 7


SHIFTS = ("mean_shift", "mean_shift_low", "mean_shift_high")
NUMBERS = (
    *("statistic", "variance", "z", "pvalue", "pvalue_normal"),
    *("effective_samples", "r_squared", "score", *SHIFTS),
    *("mean_cosine", "neighbours"),
)
OUTCOME = np.dtype(
    [
        *[(name, np.float64) for name in NUMBERS],
        ("n_samples", np.int64),
        ("n_features", np.int64),
        ("n_constant", np.int64),
        ("status", np.int8),
        ("method", np.int8),
        ("upper_bound", np.bool_),
        ("winner", np.int8),
        ("alternative", np.int8),
        ("clues", np.uint8),
        ("heavy", np.int32, (MOST_HEAVY,)),
        ("comparison", object),
        ("smallest_pvalue", np.float64),
    ]
)


class Verdicts(NamedTuple):
    """The results of a stack of tests."""

    outcomes: Array
    """`OUTCOME` records, (tests, weights). ``score`` is εᵀAε / sqrt(2 S2) as observed."""
    flipped: Array | None
    """The score under each shared flip, (tests, weights, flips), if it was asked for."""


def in_order(parts: Sequence[Verdicts], tests: Array) -> Verdicts:
    """Join the verdicts on ``tests``, which are numbered from 0, in the order of their numbers."""
    if len(parts) == 1:
        return parts[0]
    order, (outcomes, flipped) = np.argsort(tests), zip(*parts, strict=True)
    joined = None if flipped[0] is None else np.concatenate(flipped)[order]
    return Verdicts(np.concatenate(outcomes)[order], joined)


def blank(shape: tuple[int, ...], status: Status = Status.OK) -> Array:
    """Records without numbers."""
    outcomes = np.zeros(shape, OUTCOME)
    for name in NUMBERS:
        outcomes[name] = np.nan
    outcomes["status"], outcomes["comparison"], outcomes["heavy"] = status, "", -1
    return outcomes


def without_numbers(status: Status, n_samples: int, n_features: int, options: Options) -> Verdicts:
    """The verdict on one test that could not be made."""
    outcomes = blank((1, len(options.labels)), status)
    outcomes["n_samples"], outcomes["n_features"] = n_samples, n_features
    flipped = np.zeros((*outcomes.shape, options.n_resamples)) if options.shared_flips else None
    return Verdicts(outcomes, flipped)
