"""The paper's test from tiles of the cosine matrix C, when neither n × n nor p × p fits memory.

Products with C come first. They give its row sums, which the variance needs, and a sketch of each
weight's spectrum.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.model import Cost, ProductStep, Samples, TileStep, draw_bytes
from hdsign_dask.stats.one_sample.gram import pair_matrix, tile_sums
from hdsign_dask.stats.one_sample.statistic import PairSums, Weighting, finish
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.resampler import Pairs, Tile, TileSums, joined
from hdsign_dask.stats.pvalues.sign_flips import RESAMPLING_LIMIT, SignFlips
from hdsign_dask.stats.pvalues.spectrum import PRODUCTS, RANK, Sketch
from hdsign_dask.stats.results import PValue, Results


def start(samples: Samples) -> "CosineProducts":
    """Return the step that follows the radii."""
    weighting = Weighting.of(samples.squares[None] * samples.stretch, samples.options)
    away = np.flatnonzero(weighting.radii[0])
    resampler = SignFlips(samples.matrices.positions[away], samples.options)
    sketches = [
        Sketch.start(len(away)) for _ in samples.options.weights if resampler.needs_spectrum
    ]
    return CosineProducts(samples, weighting, away, resampler, sketches)


def sweeps(options: Options) -> int:
    """Return how many products with G come before the tiles."""
    return PRODUCTS if options.may_need_spectrum else 1


@dataclass(frozen=True)
class CosineProducts(ProductStep):
    """Multiplies C by a column of ones, and by the probe of each sketch.

    A product with G includes the diagonal, and taking that off would drown the pairs of the
    heaviest row. So that row leaves each probe and gets a column of its own.
    """

    samples: Samples
    weighting: Weighting
    away: Array
    """The rows that are off ``mu``."""
    resampler: SignFlips
    sketches: list[Sketch]
    """One for each weight, or none if the p-value needs no spectrum."""

    @cached_property
    def probe(self) -> Array:
        columns = [np.ones((len(self.away), 1))]
        for k, sketch in zip(self.weighting.k[0][:, self.away], self.sketches, strict=False):
            block = np.column_stack([sketch.probe * k[:, None], np.zeros(len(k))])
            heaviest = np.argmax(np.abs(k))
            block[heaviest], block[heaviest, -1] = 0.0, 1.0
            columns.append(block)
        probe = np.zeros((len(self.samples.squares), sum(one.shape[1] for one in columns)))
        probe[self.away] = np.hstack(columns)
        probe *= self.weighting.inverse_radii.T
        return probe

    def multiplied(self, product: Array) -> "CosineProducts | CosineTiles":
        product = product - np.nan_to_num(self.samples.squares)[:, None] * self.probe
        product *= self.weighting.inverse_radii.T
        sketches, weights = [], self.weighting.k[0][:, self.away]
        blocks = np.split(product[self.away, 1:], max(len(self.sketches), 1), axis=1)
        for k, sketch, block in zip(weights, self.sketches, blocks, strict=False):
            heaviest = np.argmax(np.abs(k))
            block[heaviest, -1] = 0.0
            whole = block[:, :-1] + np.outer(block[:, -1], k[heaviest] * sketch.probe[heaviest])
            sketches.append(sketch.advance(whole * k[:, None]))
        known = replace(self, sketches=sketches)
        if sketches and sketches[0].done < PRODUCTS:
            return known
        return CosineTiles(known, product[None, :, 0].copy())


@dataclass(frozen=True)
class CosineTiles(TileStep):
    """Adds up each weight's total, spread and Σ A_ij² over the tiles."""

    known: CosineProducts
    row_sums: Array
    """Σ_{j≠i} C_ij, (1, n)."""

    def block(self, tile: Tile) -> tuple[TileSums, ...]:
        weighting, away, resampler = self.known.weighting, self.known.away, self.known.resampler
        (rows, columns, cosines), inverse = tile, weighting.inverse_radii[0]
        cosines *= inverse[rows, None]
        cosines *= inverse[columns]
        if rows == columns:
            np.fill_diagonal(cosines, 0.0)
        total, spread = tile_sums(cosines[None], rows, columns, weighting, self.row_sums)
        (down, across, cosines), sums = tile.among(away), []
        for weight, k in enumerate(weighting.k[0][:, away]):
            pairs = Tile(down, across, pair_matrix(cosines, k[down], k[across]))
            own = np.array([total[0, weight], spread[0, weight], np.vdot(pairs[2], pairs[2])])
            kept = [pairs] if resampler.may_need_matrix else []
            sums.append(TileSums.of(tile, own, resampler.tile_totals(pairs), kept))
        return tuple(sums)

    def advance(self, sums: tuple[TileSums, ...]) -> Results:
        known, (totals, spreads, squares) = self.known, np.transpose([one.sums for one in sums])

        def pvalue_of(_test: int, weight: int, effective: float) -> PValue:
            law = known.sketches[weight].spectrum(squares[weight]) if known.sketches else None
            _, drawn, kept = sums[weight]
            matrix = partial(joined, kept, len(known.away))
            return known.resampler.pvalue(
                Pairs(totals[weight], squares[weight], effective, None, law, drawn, matrix)
            )

        pair_sums = PairSums(totals[None], spreads[None], self.row_sums.sum(axis=1))
        n_features = np.array([known.samples.n_features])
        return finish(known.weighting, pair_sums, n_features, pvalue_of, known.samples.options)


def cost(options: Options, n: int, sizes: Array, copies: int) -> Cost:
    """Return the memory of this form beside its tiles, which is mostly that of the probes."""
    sketched = options.may_need_spectrum and n > RESAMPLING_LIMIT
    probe = 8.0 * n * (4 + sketched * len(options.weights) * (2 * RANK + 1))
    few = 8 * n * n * (n <= RESAMPLING_LIMIT) * len(options.weights)
    factors = 16 * sizes * options.alters_columns
    held = (probe + 2 * draw_bytes(options)) * (copies + 4) + factors + few
    return Cost(held, np.full(len(sizes), 3 * probe))
