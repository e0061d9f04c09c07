"""Add up the partial results of blocks."""

from collections.abc import Iterable
from functools import reduce
from typing import Any, TypeVar

Sums = TypeVar("Sums")


def add(first: Sums, second: Sums) -> Sums:
    """Return the sum of two partial results of one type.

    Numbers add, lists join, and tuples and dicts add by their parts. None stands for nothing yet.
    """
    total: Any
    if first is None or second is None:
        total = second if first is None else first
    elif isinstance(first, dict) and isinstance(second, dict):
        total = type(first)(first | {key: add(first.get(key), new) for key, new in second.items()})
    elif isinstance(first, tuple) and isinstance(second, tuple):
        parts = map(add, first, second)
        total = type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)
    else:
        total = first + second  # type: ignore[operator]
    return total  # type: ignore[no-any-return]


def add_all(partials: Iterable[Sums]) -> Sums:
    """Return the sum of one or more partial results, holding only two at a time."""
    return reduce(add, partials)
