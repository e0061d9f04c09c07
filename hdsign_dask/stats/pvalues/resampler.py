"""The one way to resample: what every resampler does, and what the routes hand to it."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.pvalues.spectrum import Spectrum
from hdsign_dask.stats.results import Method, PValue

RELIABLE_HITS = 20
"""If fewer draws than this reach the observed value, a method for tails is more precise."""

Draws = Literal["all", "own", "shared"]
"""Every possible draw, a test's own random ones, or the random ones that all sets share.

A test's own draws go by the rank of a sample, so leaving a sample out equals never having had it.
Shared draws go by position in the cohort, so they stay shared where a set omits some samples.
"""


class Tile(NamedTuple):
    """A rectangle of a symmetric matrix, on its diagonal or wholly above it."""

    rows: slice
    columns: slice
    values: Array

    def among(self, places: Array) -> "Tile":
        """Return this tile's part of the matrix that has only the rows and columns ``places``."""
        down, across = (slice(*np.searchsorted(places, [s.start, s.stop])) for s in self[:2])
        rows, columns = places[down] - self.rows.start, places[across] - self.columns.start
        whole = self.values.shape == (len(rows), len(columns))
        return Tile(down, across, self.values if whole else self.values[np.ix_(rows, columns)])


def joined(tiles: Iterable[Tile], n: int) -> Array:
    """Return the symmetric matrix, (n, n), that the tiles make up."""
    whole = np.zeros((n, n))
    for rows, columns, values in tiles:
        whole[rows, columns], whole[columns, rows] = values, values.T
    return whole


class TileSums(NamedTuple):
    """The sums over one tile, for one weight. Those of all tiles add up."""

    sums: Array
    """The few sums that the model needs for its statistic."""
    drawn: dict[Draws, Array]
    """What the resampler needs under each of its draws."""
    kept: list[Tile]
    """The tile itself, if the resampler may need the whole matrix."""

    @staticmethod
    def of(tile: Tile, sums: Array, drawn: dict[Draws, Array], kept: list[Tile]) -> "TileSums":
        """Return the sums of a tile, which stands for its mirror image too if it has one."""
        times = 1 if tile.rows == tile.columns else 2
        return TileSums(times * sums, {name: times * one for name, one in drawn.items()}, kept)


@dataclass(frozen=True)
class Pairs:
    """What a route knows of a test's pair matrix A, whose diagonal is zero.

    The wide route has the whole ``matrix``. The others collect what the resampler asks for.
    """

    total: float
    """ΣA, the observed value."""
    squares: float
    """Σ A_ij²."""
    effective_samples: float = np.inf
    matrix: Array | None = None
    """The matrix that the resampler acts on, (n, n): A for sign flips, and U for relabellings."""
    spectrum: Spectrum | None = None
    drawn: Mapping[Draws, Array] = field(default_factory=dict)
    """The sum of `Resampler.tile_totals` over the whole matrix."""
    make_matrix: Callable[[], Array] | None = None
    """Builds the matrix from what was kept of it, where that is costly and seldom needed."""

    @staticmethod
    def whole(matrix: Array, effective_samples: float = np.inf) -> "Pairs":
        """Return what is known of a pair matrix, (n, n), that is in memory."""
        return Pairs(float(matrix.sum()), float(np.vdot(matrix, matrix)), effective_samples, matrix)

    def made_whole(self) -> "Pairs":
        """Return the same with the whole matrix."""
        return self if self.make_matrix is None else Pairs.whole(self.make_matrix())


class Drawer(Protocol):
    """The ways in which the n samples of one test might have come out under the null.

    The alternatives ``sparse`` and ``directional`` multiply `batches` of these draws with
    `FittedModel.scores`.
    """

    def batches(self, shared: bool = False) -> Iterator[Array]:
        """Yield the test's own draws or the ``shared`` ones, in batches of (k or 1, n, draws)."""

    def lengths(self, batch: Array) -> Array | float:
        """Return what the features' scores are divided by under each draw of a batch."""

    @property
    def observed(self) -> Array:
        """The draw that leaves the samples as they are, as a batch of one."""

    @property
    def listed(self) -> bool:
        """Whether the test's own batches hold every possible draw, and not random ones."""

    @property
    def method(self) -> Method:
        """The name of a p-value that is counted over those batches."""

    @property
    def unit(self) -> float | None:
        """A factor by which scores may be rounded to whole numbers that float32 adds exactly."""


class Resampler(Drawer, Protocol):
    """Such draws, with the p-value that they give to a pair matrix."""

    def pvalue(self, pairs: Pairs) -> PValue:
        """Return the p-value of the dense statistic."""

    def tile_totals(self, tile: Tile) -> dict[Draws, Array]:
        """Return one tile's share of the statistic under the draws that `pvalue` will need."""
