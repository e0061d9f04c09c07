"""A lens is one weight of one test. It turns whole columns into numbers for each feature."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.outcome import Method
from hdsign_dask.stats.pvalues import flips

_LISTED_SAMPLES = 15
_WHOLE_SAMPLES = 1024


class Draws(Protocol):
    """The ways in which the samples might have come out under the null.

    A batch is (k or 1, n, draws). Its product with `Lens.vectors` gives the scores S.
    """

    @property
    def observed(self) -> Array: ...

    @property
    def listed(self) -> bool:
        """Whether the batches hold every way, and not random ones."""

    @property
    def method(self) -> Method: ...

    @property
    def unit(self) -> float | None:
        """Vectors times this may be rounded to whole numbers, which float32 adds exactly."""

    def batches(self, shared: bool = False) -> Iterator[Array]: ...

    def lengths(self, batch: Array) -> Array | float:
        """What each draw's scores are divided by."""


class Lens(Protocol):
    @property
    def places(self) -> Array:
        """The samples that count, among the test's rows."""

    @property
    def freedom(self) -> float:
        """S² times this is about χ² under the null."""

    @property
    def smallest_pvalue(self) -> float: ...

    @property
    def draws(self) -> Draws: ...

    def shares(self, x: Array) -> tuple[Array, Array]:
        """Each feature's share of the statistic, and its shifts, (k, features)."""

    def residuals(self, x: Array) -> Array:
        """The samples that count, as seen from the null's centre, in any lengths."""

    def vectors(self, x: Array) -> Array:
        """v over each feature's divisor, (k or 1, n, features)."""


@dataclass(frozen=True)
class Flips:
    """The `Draws` of sign patterns."""

    positions: Array
    options: Options
    lost: Array | None = None
    """Under a design, the columns c∘Q over √k: |P(ε∘c)|² / k = 1 - |lostᵀε|²."""

    @property
    def observed(self) -> Array:
        return np.ones((1, len(self.positions), 1))

    @property
    def listed(self) -> bool:
        return len(self.positions) <= _LISTED_SAMPLES

    @property
    def method(self) -> Method:
        return Method.EXACT if self.listed else Method.FLIP

    @property
    def unit(self) -> float | None:
        n = len(self.positions)
        return None if n > _WHOLE_SAMPLES else 2.0**22 / (n**0.5 if self.lost is None else 1)

    @cached_property
    def typical_length(self) -> float:
        return 1.0 if self.lost is None else float(np.sqrt(1 - np.vdot(self.lost, self.lost)))

    def batches(self, shared: bool = False) -> Iterator[Array]:
        n, options = len(self.positions), self.options
        if self.listed and not shared:  # ε and -ε give the same squares.
            yield flips.patterns(n)[: 2 ** max(n - 1, 0)].T[None]
            return
        places = self.positions if shared else np.arange(n)
        yield from (one[None] for one in flips.batches(options.seed, options.n_resamples, places))

    def lengths(self, batch: Array) -> Array | float:
        if self.lost is None:
            return 1.0
        lengths: Array = np.sqrt(np.maximum(1 - np.sum((self.lost.T @ batch[0]) ** 2, 0), 1e-12))
        return lengths


def normalised(columns: Array) -> Array:
    """In place, to a length of 1. A column of zeros stays."""
    lengths = np.sqrt(np.einsum("if,if->f", columns, columns))
    columns *= 1 / np.where(lengths > 0, lengths, np.inf)
    return columns
