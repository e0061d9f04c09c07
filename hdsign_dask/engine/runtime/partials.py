"""Add up the partial results of blocks."""

from collections.abc import Iterable
from functools import reduce
from typing import Any


def add(first: Any, second: Any) -> Any:
    """Numbers add, lists join, and tuples and dicts add by their parts. None is nothing yet."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, dict):
        return type(first)(first | {key: add(first.get(key), new) for key, new in second.items()})
    if isinstance(first, tuple):
        parts = map(add, first, second)
        return type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)
    return first + second


def add_all(partials: Iterable[Any]) -> Any:
    return reduce(add, partials, None)
