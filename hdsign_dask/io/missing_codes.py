"""The user's own words and numbers for "missing", such as Filtered or -999."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hdsign_dask.errors import InputError
from hdsign_dask.stats import Array

_SINGLE_PRECISION = 2.0**-23


@dataclass(frozen=True)
class MissingCodes:
    """Words match in any case. Numbers match by value, so that -999 is also -999.0."""

    words: frozenset[str] = frozenset()
    """Every code as text, in lower case."""
    numbers: tuple[float, ...] = ()

    @staticmethod
    def of(given: Any, option: str) -> "MissingCodes":
        """Return the codes of one word or number, or of several."""
        several = isinstance(given, Iterable) and not isinstance(given, str | bytes | dict)
        words, numbers = set(), []
        for code in () if given is None else given if several else [given]:
            if not isinstance(code, str | Real):
                raise InputError(f"{option} takes words or numbers, not {code!r}.")
            words.add(word := str(code).strip().lower().replace("−", "-"))
            with suppress(ValueError):
                numbers.append(float(word))
        return MissingCodes(frozenset(words), tuple(numbers))

    def __bool__(self) -> bool:
        return bool(self.words)

    def has(self, cell: str) -> bool:
        """Return whether a cell's text is one of the codes."""
        return cell.lower() in self.words

    def masked(self, values: Array) -> Array:
        """Return numbers with NaN in the place of the codes."""
        for code in self.numbers:
            # A file may hold the code in single precision, or packed with a scale.
            slack = abs(code) * _SINGLE_PRECISION if math.isfinite(code) else 0.0
            slack = min(slack, 0.4) if abs(code) < 1e15 else slack
            found = (values >= np.float64(code - slack)) & (values <= np.float64(code + slack))
            if found.any():
                values = np.where(found, as_floats(values.dtype).type("nan"), values)
        return values

    def in_column(self, values: Array) -> Array:
        """Return a column of a sheet without the codes. If only numbers are left, as those."""
        if values.dtype.kind in "iuf":
            return self.masked(values)
        if values.dtype.kind != "O" or not self:
            return values
        texts = pd.Series(values, dtype=object).fillna("").astype(str).str.strip()
        numbers = pd.to_numeric(texts, errors="coerce").to_numpy(float)
        kept = self.masked(numbers)
        is_code = texts.str.lower().isin(self.words).to_numpy()
        is_code = is_code | (np.isnan(kept) & ~np.isnan(numbers))
        is_word = np.isnan(numbers) & (texts != "").to_numpy()
        if is_word.any() and is_code[is_word].all() and not np.isnan(kept).all():
            return kept
        return np.where(is_code, "", values)


def as_floats(dtype: Any) -> np.dtype[Any]:
    """Return the smallest type of float that holds the values of ``dtype`` exactly."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)
