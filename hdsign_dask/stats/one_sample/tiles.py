"""The test from tiles of the cosine matrix, when neither n × n nor p × p fits in memory."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.one_sample.finish import PairSums, Samples, finish
from hdsign_dask.stats.one_sample.gram import pair_matrix, tile_sums
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.outcome import Verdicts
from hdsign_dask.stats.pvalues import flips
from hdsign_dask.stats.pvalues.calibration import (
    Null,
    flip_positions,
    may_look_again,
    of_pair_matrix,
    summary_needed,
)
from hdsign_dask.stats.pvalues.flips import Tile, joined
from hdsign_dask.stats.pvalues.spectrum import Sketch


@dataclass(frozen=True)
class Rows:
    """What is known of the rows of one test before any tile. It grows by products with C."""

    samples: Samples
    sketches: tuple[Sketch, ...]
    """One for each weight, if the p-value needs the spectrum."""
    row_sums: Array | None = None
    """Σ_{j≠i} C_ij"""

    @staticmethod
    def of(squares: Array, options: Options) -> "Rows":
        samples = Samples.of(squares[None], options)
        n_away = int(np.count_nonzero(samples.radii))
        sketched = summary_needed(n_away, options) == "spectrum"
        return Rows(samples, (Sketch.start(n_away),) * len(options.weights) if sketched else ())

    @property
    def away(self) -> Array:
        return np.flatnonzero(self.samples.radii[0])

    def probe(self) -> Array:
        """What to multiply by C next, (rows, columns).

        The product is taken as U(Uᵀ probe) less the diagonal, which would drown the heaviest
        row's pairs. So that row leaves the probe and gets a column of its own.
        """
        away, columns = self.away, []
        for k, sketch in zip(self.samples.k[0][:, away], self.sketches, strict=False):
            block = np.column_stack([sketch.probe * k[:, None], np.zeros(len(away))])
            heaviest = np.argmax(np.abs(k))
            block[heaviest], block[heaviest, -1] = 0.0, 1.0
            columns.append(block)
        probe = np.zeros((self.samples.radii.shape[1], 1 + sum(c.shape[1] for c in columns)))
        probe[away] = np.column_stack([np.ones(len(away)), *columns])
        return probe

    def advance(self, product: Array) -> "Rows":
        """Take in C @ probe."""
        away, sketches = self.away, []
        blocks = np.split(product[away, 1:], len(self.sketches), axis=1) if self.sketches else []
        for k, sketch, block in zip(
            self.samples.k[0][:, away], self.sketches, blocks, strict=False
        ):
            heaviest = np.argmax(np.abs(k))
            block[heaviest, -1] = 0.0
            whole = block[:, :-1] + np.outer(block[:, -1], k[heaviest] * sketch.probe[heaviest])
            sketches.append(sketch.advance(whole * k[:, None]))
        return replace(self, sketches=tuple(sketches), row_sums=product[None, :, 0].copy())


class TileSums(NamedTuple):
    """One tile's share of the sums, for every weight. Tiles add up."""

    total: Array
    spread: Array
    squares: Array
    flipped: dict[str, Array]
    kept: list[Tile]
    """Of the cosines of the rows off ``mu``, where these are few."""


def cosine_product(signs: Array, probe: Array) -> Array:
    """One column block's share of C @ probe."""
    product: Array = signs @ (signs.T @ probe)
    product -= np.einsum("ij,ij->i", signs, signs)[:, None] * probe
    return product


def reduce_tile(
    cosines: Array, left: slice, right: slice, rows: Rows, positions: Array, options: Options
) -> TileSums:
    """Reduce a tile on or above the diagonal; one above it stands for its mirror image too."""
    assert rows.row_sums is not None
    times = 1 if left == right else 2
    if left == right:
        np.fill_diagonal(cosines, 0.0)
    total, spread = tile_sums(cosines[None], left, right, rows.samples, rows.row_sums)
    away = rows.away
    down, across = (slice(*np.searchsorted(away, [s.start, s.stop])) for s in (left, right))
    if cosines.shape != (len(away[down]), len(away[across])):
        cosines = cosines[np.ix_(away[down] - left.start, away[across] - right.start)]
    draws = flip_positions(positions[away], options)
    squares = np.zeros(len(options.weights))
    flipped = {kind: np.zeros((len(squares), options.n_resamples)) for kind in draws}
    for weight, k in enumerate(rows.samples.k[0][:, away]):
        pairs = pair_matrix(cosines, k[down], k[across])
        squares[weight] = np.vdot(pairs, pairs)
        for kind, places in draws.items():
            drawn = options.seed, options.n_resamples, places[down], places[across]
            flipped[kind][weight] = times * flips.tile_totals(pairs, *drawn)
    few = summary_needed(len(away), options) == "pairs" or may_look_again(len(away), options)
    whole = [Tile(down, across, cosines)] * few
    return TileSums(times * total, times * spread, times * squares, flipped, whole)


def from_tiles(
    rows: Rows, tiles: TileSums, n_features: int, positions: Array, options: Options
) -> Verdicts:
    """Finish one test from the sum of all its tiles."""
    assert rows.row_sums is not None
    away = rows.away

    def null_of(_: int, weight: int) -> Null:
        def pairs() -> Array:
            return pair_matrix(joined(tiles.kept, len(away)), rows.samples.k[0, weight, away])

        if summary_needed(len(away), options) == "pairs":
            return of_pair_matrix(pairs(), positions[away], options)
        squares = float(tiles.squares[weight])
        spectrum = rows.sketches[weight].spectrum(squares) if rows.sketches else None
        flipped = {kind: values[weight] for kind, values in tiles.flipped.items()}
        total = float(tiles.total[0, weight])
        return Null(len(away), total, squares, None, spectrum, flipped, pairs)

    sums = PairSums(tiles.total, tiles.spread, rows.row_sums.sum(axis=1))
    return finish(rows.samples, sums, np.array([n_features]), null_of, options)
