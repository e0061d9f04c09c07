"""What kind of values a test was given, from a few of those that it reads anyway."""

from enum import IntFlag, auto
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array

PROBED_ROWS = PROBED_COLUMNS = 64
_FEWEST_VALUES = 30


class Clues(IntFlag):
    """What some values of a test were like. The clues of blocks add up to their union."""

    BELOW_MU = auto()
    FRACTION = auto()
    NEGATIVE = auto()
    LARGE = auto()
    UNEVEN = auto()
    TOO_MANY_DIFFERENCES = auto()
    """Most samples are equal, but the others differ in too many values to keep."""
    MOSTLY_EQUAL_IN_UNITS = auto()
    """Most samples are equal, and the units cannot be relabelled, since g varies within them."""
    PROBED = auto()
    """A `Probe` has looked at enough values for the clues below."""
    PARTLY_WHOLE = auto()
    """Many of the large values are whole and others are not, as with estimated counts."""
    LONG_TAIL = auto()
    """No value is negative, and they span orders of magnitude."""
    SIGNED = auto()
    """Some value that is no code is negative."""
    UNLIKE_SIZES = auto()
    """The features' typical sizes span orders of magnitude."""
    JUMPS = auto()
    """Several features have values of both signs that are far larger than all their others."""

    def __add__(self, other: int) -> "Clues":
        return self | other

    @staticmethod
    def of(stored: Array) -> "Clues":
        """Return the clues that a few values give, as they were stored."""
        sizes = np.abs(stored[np.isfinite(stored)].astype(np.float64))
        if np.any((sizes != sizes.round()) | (sizes > 2**31)):  # Huge floats are all whole.
            return Clues.FRACTION
        if sizes.max(initial=0) < 30:
            return Clues.NEGATIVE if np.any(stored < 0) else Clues(0)
        uneven = sizes.max() > 20 * max(np.median(sizes), 1)
        return Clues.LARGE | Clues.NEGATIVE * bool(np.any(stored < 0)) | Clues.UNEVEN * bool(uneven)


class Probe(NamedTuple):
    """What some values of a test were like. The probes of blocks add up."""

    clues: Clues
    codes: list[float]
    """The values that are frequent and far from all others, as a code for "missing" is."""

    @staticmethod
    def of(stored: Array) -> "Probe":
        """Return what a small table, (samples, features), shows about the kind of measurement."""
        table = stored.astype(np.float64)
        table[np.isinf(table)] = np.nan
        values = np.sort(table[~np.isnan(table)])
        if len(values) < _FEWEST_VALUES:
            return NO_PROBE
        codes = [one for one in (values[0], values[-1]) if _is_code(one, values, table)]
        values = values[~np.isin(values, codes)] if codes else values
        clues = Clues.PROBED | Clues.PARTLY_WHOLE * _is_partly_whole(values)
        if values[0] >= 0:
            return Probe(clues | Clues.LONG_TAIL * _has_long_tail(values[values > 0]), codes)
        clues |= Clues.SIGNED
        sizes = np.sort(np.abs(table), axis=0)  # Missing values come last.
        typical = sizes[(np.sum(~np.isnan(sizes), axis=0) - 1) // 2, np.arange(sizes.shape[1])]
        unlike = _has_long_tail(np.sort(typical[typical > 0]))
        return Probe(clues | Clues.UNLIKE_SIZES * unlike | Clues.JUMPS * _has_jumps(table), codes)


NO_PROBE = Probe(Clues(0), [])


def _quantiles(ordered: Array, *shares: float) -> Array:
    picked: Array = ordered[(np.array(shares) * (len(ordered) - 1)).round().astype(int)]
    return picked


def _is_code(code: float, values: Array, table: Array) -> bool:
    """Return whether the least or the greatest of the sorted ``values`` looks like a code."""
    others = values[values != code]
    is_round = abs(code - round(code, 1)) <= 1e-6 * abs(code)  # Others recur in copied features.
    if (
        len(values) - len(others) < (3 if is_round else 10)
        or np.count_nonzero(np.diff(others)) < 20
    ):
        return False
    distances = np.abs(others - code)[:: 1 if code < others[0] else -1]
    nearest, near, lower, upper = _quantiles(distances, 0, 0.02, 0.25, 0.75)
    if not (nearest > upper - lower > 0 and near > 2.5 * (upper - lower)):
        return False
    # A constant feature may have any value.
    has_it = table == code
    mixed = has_it.any(axis=0) & (~has_it & ~np.isnan(table)).any(axis=0)
    return bool(mixed.sum() >= 2 or (code < 0 and near > 20 * (upper - lower)))


def _is_partly_whole(values: Array) -> bool:
    sizes = np.sort(np.abs(values[values != 0]))
    whole = sizes[sizes % 1 == 0]
    # Readings in steps of a half or a quarter are often whole too.
    if len(np.unique(whole)) < 10 or 4 * len(whole) < len(sizes) or not np.any(sizes % 0.25):
        return False
    low, high = _quantiles(sizes, 0.1, 0.9)
    return bool(whole[-1] >= 30 and high >= 3 * low)


def _has_long_tail(positive: Array) -> bool:
    """Return whether sorted values span orders of magnitude. Logarithms, which end below 30, may
    seem to where many are near 0.
    """
    if len(positive) < 10:
        return False
    low, middle, high, top = _quantiles(positive, 0.05, 0.5, 0.9, 0.99)
    return bool(top > max(15 * middle, 50 * low, 1.5 * high) and not 1 < top < 30)


def _has_jumps(table: Array) -> bool:
    """Return whether a gap parts the sizes, as it does for differences of a value and a code."""
    sizes = np.sort(np.abs(table[np.abs(table) > 0]))
    first, last = len(sizes) // 3, len(sizes) - max(6, len(sizes) // 100)
    if last <= max(first, 20):
        return False
    steps = sizes[first + 1 : last + 1] / sizes[first:last]
    edge = sizes[first + np.argmax(steps)]
    mixed = ((np.abs(table) <= edge) & (table != 0)).any(axis=0)
    both = min(np.sum(mixed & far.any(axis=0)) for far in (table > edge, table < -edge))
    return bool(steps.max() > 3 and both >= 2)
