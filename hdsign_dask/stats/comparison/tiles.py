"""The comparison from tiles of G, when neither n × n nor p × p fits in memory.

z is exact. E is computed from the leading principal components of Y alone, where it is largest,
and the small terms of tD off its diagonal are left out.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hdsign_dask.stats import Array, row_products
from hdsign_dask.stats.comparison import (
    f_test,
    gap_labellings,
    gram,
    influence,
    radii,
    special_sets,
)
from hdsign_dask.stats.comparison.components import (
    COMPONENTS,
    ComponentStep,
    Principal,
    side_by_side,
    taken_apart,
)
from hdsign_dask.stats.comparison.statistic import PairSums, finish
from hdsign_dask.stats.comparison.whitening import Centring, Whitening, whitenings
from hdsign_dask.stats.labellings import BATCH
from hdsign_dask.stats.model import Cost, ProductStep, Samples, Step, TileStep, draw_bytes
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues import spectrum
from hdsign_dask.stats.pvalues.relabelling import Relabellings
from hdsign_dask.stats.pvalues.resampler import Pairs, Tile, TileSums, joined
from hdsign_dask.stats.pvalues.sign_flips import SignFlips
from hdsign_dask.stats.pvalues.spectrum import Sketch
from hdsign_dask.stats.results import PValue


def start(samples: Samples) -> Step:
    """Return the step that follows the first read of the columns."""
    return special_sets.start_large(samples, "products", _after_radii)


def sweeps(options: Options) -> int:
    """Return the products before the tiles: for the radii, the components and a sketch."""
    return radii.PRODUCTS + 1 + options.resamples + spectrum.PRODUCTS * options.may_need_spectrum


def further_sweeps(options: Options) -> int:
    """Return the sweeps after the tiles: to relabel a set with gaps, and for the F-type p-value."""
    return gap_labellings.STEPS * options.has_gaps + f_test.steps(options, "products")


def _after_radii(samples: Samples, final: radii.Radii) -> Step:
    matrices, options = samples.matrices, samples.options
    flips = options.resamples and not matrices.permutes(options.calibration)
    then = partial(_after_components, samples, flips)
    return ComponentStep(whitenings(matrices, final, options), COMPONENTS * flips, then)


def _after_components(samples: Samples, flips: bool, found: list[Principal]) -> Step:
    matrices, options, weights = samples.matrices, samples.options, []
    for whitening, centring, components in found:
        if flips:
            resampler, moving = (
                SignFlips(matrices.positions, options),
                influence.from_components(whitening, components),
            )
            weights.append(TiledWeight(whitening, centring, resampler, moving))
        elif options.resamples:
            scales, basis, contrasts = whitening.scales, whitening.basis, whitening.contrasts
            labels = Relabellings(matrices, scales, basis, contrasts, options)
            weights.append(TiledWeight(whitening, centring, labels))
        else:
            weights.append(TiledWeight(whitening, centring))
    if flips and options.may_need_spectrum:
        return SketchStep(samples, weights, [Sketch.start(len(matrices)) for _ in weights])
    return PairTiles(samples, weights, [])


@dataclass(frozen=True)
class TiledWeight:
    """All that one weight knows before the tiles."""

    whitening: Whitening
    centring: Centring
    resampler: SignFlips | Relabellings | None = None
    moving: influence.MovingWeights | None = None
    """It is needed only where signs are flipped."""

    def probe(self, columns: Array) -> Array:
        """Return what W must be multiplied by, so that `times_pairs` can give (A + E) @ columns."""
        return self.whitening.project(influence.each_times(self.whitening, columns))

    def times_pairs(self, columns: Array, product: Array) -> Array:
        """Return (A + E) @ columns, (n, columns), given W @ probe(columns)."""
        assert self.moving is not None
        centred = self.whitening.project(product - self.centring.own[:, None] * self.probe(columns))
        parts = centred.reshape(len(columns), -1, columns.shape[1])
        result: Array = np.einsum("ik,ikb->ib", self.whitening.contrasts, parts)
        for sign, side in (1, self.moving.first), (-1, self.moving.second):
            own = row_products(side, side)[:, None] * columns
            result += sign * (side @ (side.T @ columns) - own)
        return result

    def tile_sums(self, tile: Tile) -> TileSums:
        """Return ΣA, Σ A_ij² and Σ (A + E)_ij² over a tile of G, and what the resampler needs."""
        (rows, columns, _), whitening, resampler = tile, self.whitening, self.resampler
        values = tile.values * whitening.scales[rows, None]
        values *= whitening.scales[columns]
        self.centring.apply(values, whitening.basis, rows, columns)
        own, drawn, kept = Tile(rows, columns, values), {}, []
        if isinstance(resampler, Relabellings):
            drawn = resampler.tile_totals(own)
        elif resampler is not None and resampler.may_need_matrix:
            kept = [Tile(rows, columns, values.copy())]
        values *= whitening.contrasts[rows] @ whitening.contrasts[columns].T
        sums = np.array([values.sum(), np.vdot(values, values), 0.0])
        if resampler is not None and self.moving is not None:
            first, second = self.moving.first, self.moving.second
            down, across = [first[rows], -second[rows]], [first[columns], second[columns]]
            values += np.hstack(down) @ np.hstack(across).T
            if rows == columns:
                np.fill_diagonal(values, 0.0)
            sums[2], drawn = np.vdot(values, values), resampler.tile_totals(own)
        return TileSums.of(tile, sums, drawn, kept)

    def pair_sums(self, tiles: TileSums) -> PairSums:
        """Return ΣA and Σ A_ij², from the sums over all tiles."""
        return PairSums(self.whitening, self.centring, tiles.sums[0], tiles.sums[1])

    def pvalue(self, tiles: TileSums, sketch: Sketch | None, effective: float) -> PValue:
        """Return the resampled p-value, from the sums over all tiles."""
        assert self.resampler is not None
        if self.moving is None:
            return self.resampler.pvalue(Pairs(tiles.sums[0], tiles.sums[1], drawn=tiles.drawn))

        def matrix() -> Array:
            centred = joined(tiles.kept, len(self.whitening.scales))
            return gram.pair_matrices(self.pair_sums(tiles), centred)

        total = float((tiles.sums[0] + self.moving.total) * self.whitening.diagonal_share)
        law = None if sketch is None else sketch.spectrum(tiles.sums[2])
        pairs = Pairs(total, tiles.sums[2], effective, None, law, tiles.drawn, matrix)
        return self.resampler.pvalue(pairs)


@dataclass(frozen=True)
class SketchStep(ProductStep):
    """Multiplies each weight's A + E by the probe of its sketch."""

    samples: Samples
    weights: list[TiledWeight]
    sketches: list[Sketch]

    @cached_property
    def probe(self) -> Array:
        probes = [w.probe(one.probe) for w, one in zip(self.weights, self.sketches, strict=True)]
        return side_by_side([one.whitening for one in self.weights], probes)

    def multiplied(self, product: Array) -> Step:
        products = taken_apart([one.whitening for one in self.weights], product)
        sketches = [
            sketch.advance(weight.times_pairs(sketch.probe, own))
            for weight, sketch, own in zip(self.weights, self.sketches, products, strict=True)
        ]
        if sketches[0].done < spectrum.PRODUCTS:
            return replace(self, sketches=sketches)
        return PairTiles(self.samples, self.weights, sketches)


@dataclass(frozen=True)
class PairTiles(TileStep):
    """Adds up the sums over the pairs, which give the statistic and its p-value."""

    samples: Samples
    weights: list[TiledWeight]
    sketches: list[Sketch]
    """One for each weight, or none if the p-value needs no spectrum."""

    def block(self, tile: Tile) -> tuple[TileSums, ...]:
        return tuple(one.tile_sums(tile) for one in self.weights)

    def advance(self, sums: tuple[TileSums, ...]) -> Step:
        def pvalue_of(_test: int, weight: int, effective: float) -> PValue:
            sketch = self.sketches[weight] if self.sketches else None
            return self.weights[weight].pvalue(sums[weight], sketch, effective)

        pair_sums = list(map(TiledWeight.pair_sums, self.weights, sums))
        matrices, _, _, n_features, options = self.samples[:5]
        results = finish(matrices, pair_sums, np.array([n_features]), pvalue_of, options)
        scales = [one.whitening.scales for one in pair_sums]
        return f_test.where_needed(results, matrices, scales, "products", options)


def cost(options: Options, n: int, sizes: Array, copies: int) -> Cost:
    """Return the memory of this form beside its tiles, which is mostly that of the probes."""
    (q, k), weights = options.design.widths, len(options.weights)
    sketched, components = options.may_need_spectrum, options.resamples * COMPONENTS
    probe = 8.0 * n * weights * max(q + components, sketched * 2 * spectrum.RANK * k)
    known = 8.0 * n * (4 * q + weights * (4 * q + 2 * k * components))
    # A sketch holds four arrays as large as the probe, and an old one lives beside the new.
    held = (probe + 2 * draw_bytes(options)) * (copies + 8) + known + 16 * (q + 1) * sizes
    # With gaps, each feature's fit is kept, and is copied once as the pieces are put in order.
    held = held + 3 * 8 * weights * sizes * (q + k + 2) ** 2 * options.has_gaps
    relabelling = 8.0 * n * BATCH * (3 + k) * options.design.permutes
    return Cost(held, np.full(len(sizes), max(4 * probe, gram.FEW_BYTES, relabelling)))
