"""The three forms in which the routes collect the pair matrix A of a set with missing values."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array, row_products
from hdsign_dask.stats.comparison import f_test, gap_labellings, gaps
from hdsign_dask.stats.comparison.f_test import Form
from hdsign_dask.stats.comparison.feature_fits import (
    FeatureFits,
    FeatureSums,
    FittedValues,
    panel_entries,
)
from hdsign_dask.stats.comparison.gaps import RadiusStep, Totals, Weighted, WeightedStep
from hdsign_dask.stats.model import AllRows, ColumnStep, Samples, Step, TileStep
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.precision import inner_products
from hdsign_dask.stats.pvalues import spectrum
from hdsign_dask.stats.pvalues.resampler import Pairs, Tile, TileSums, joined
from hdsign_dask.stats.pvalues.sign_flips import RESAMPLING_LIMIT, SignFlips
from hdsign_dask.stats.pvalues.spectrum import Sketch
from hdsign_dask.stats.pvalues.vectors import (
    LightSums,
    Vectors,
    longest,
    outer_sum,
    pair_products,
    within,
)
from hdsign_dask.stats.results import PValue
from hdsign_dask.stats.values import Values

Fits = tuple[FeatureSums, ...]


def start(samples: Samples, form: Form) -> Step:
    """Return the first step of a test with gaps. Few samples always end in the n × n form."""
    few = len(samples.matrices) <= RESAMPLING_LIMIT
    if few and form == "features":
        return AllRows(start(samples, "samples"))
    following: dict[Form, Callable[[Weighted], Step]] = {
        "samples": PairMatrixStep,
        "features": MomentStep.after_radii,
        "products": FitStep,
    }
    return RadiusStep(samples, following["samples" if few else form])


def gram_steps(options: Options) -> int:
    """Return the most steps of the n × n form: radii, A, labellings and F-type values."""
    return 2 + gap_labellings.STEPS + f_test.steps(options, "samples")


def _resampled(
    weighted: Weighted,
    totals: list[Totals],
    squares: list[float],
    form: Form,
    flipped: Callable[[int, float], PValue],
) -> Step:
    """Return the step that follows the sums. ``flipped(weight, effective)`` flips the signs.

    Blocks of rows cannot be relabelled, as in a test without gaps.
    """
    end = partial(_end, weighted, totals, squares, form)
    if weighted.matrices.permutes(weighted.options.calibration) and form != "features":
        return gap_labellings.start(weighted, partial(_end_relabelled, end))
    return end(flipped)


def _end_relabelled(end: Callable[..., Step], pvalues: list[PValue]) -> Step:
    return end(lambda weight, _effective: pvalues[weight])


def _end(
    weighted: Weighted,
    totals: list[Totals],
    squares: list[float],
    form: Form,
    pvalue_of: Callable[[int, float], PValue],
) -> Step:
    results = gaps.finish(weighted, totals, squares, pvalue_of)
    return f_test.where_needed(results, weighted.matrices, weighted.scales, form, weighted.options)


def _flips(weighted: Weighted) -> SignFlips:
    return SignFlips(weighted.matrices.positions, weighted.options)


@dataclass(frozen=True)
class PairMatrixStep(WeightedStep, ColumnStep[Fits, tuple[tuple[Totals, Array], ...]]):
    """The n × n form: adds up A itself over blocks of whole columns."""

    def panel_entries(self, p: int) -> int:
        return panel_entries(self.weighted.matrices, len(self.weighted.radii) ** 2)

    def block(self, values: Values, column_sums: Fits) -> tuple[tuple[Totals, Array], ...]:
        sums, single = [], self.weighted.options.single
        for fitted in self.fitted(values, column_sums):
            vectors = fitted.vectors()
            sums.append((Totals.of(fitted, values), inner_products(vectors, vectors, single)))
        return tuple(sums)

    def advance(self, sums: tuple[tuple[Totals, Array], ...]) -> Step:
        pairs = [Pairs.whole(matrix - np.diag(matrix.diagonal())) for _, matrix in sums]

        def flipped(weight: int, effective: float) -> PValue:
            return _flips(self.weighted).pvalue(replace(pairs[weight], effective_samples=effective))

        totals, squares = [one for one, _ in sums], [one.squares for one in pairs]
        return _resampled(self.weighted, totals, squares, "samples", flipped)


class Moments(NamedTuple):
    """The sums of a `MomentStep` for one weight, as in `pvalues.vectors`."""

    totals: Totals
    second: Array
    light: LightSums
    apart: list[Array]
    everyone: list[Array]


@dataclass(frozen=True)
class MomentStep(WeightedStep, ColumnStep[Fits, tuple[Moments, ...]]):
    """The p × p form: adds up the second moments of the vectors over blocks of rows."""

    apart: list[Array]
    """For each weight, the increasing rows whose vectors are likely to be the longest."""

    @staticmethod
    def after_radii(weighted: Weighted) -> "MomentStep":
        sizes = weighted.radii * np.linalg.norm(weighted.matrices.tested, axis=1)
        return MomentStep(weighted, [longest(s * s * sizes) for s in weighted.scales])

    def panel_entries(self, p: int) -> int:
        q, k = self.weighted.options.design.widths
        return panel_entries(self.weighted.matrices, (p * k * (1 + q)) ** 2)

    def block(self, values: Values, column_sums: Fits) -> tuple[Moments, ...]:
        options, flips, rows, sums = self.weighted.options, _flips(self.weighted), values.rows, []
        for fitted, places in zip(self.fitted(values, column_sums), self.apart, strict=True):
            vectors, damped = fitted.vectors(), None
            heavy = within(places, rows)
            everyone, apart = [vectors.copy()] if flips.may_need_matrix else [], vectors[heavy]
            vectors[heavy] = 0.0
            squares = row_products(vectors, vectors)
            if flips.needs_spectrum:
                damped = outer_sum(vectors * np.sqrt(squares)[:, None], options)
            light = LightSums.of(vectors, squares, damped, flips, rows)
            second = outer_sum(vectors, options)
            sums.append(Moments(Totals.of(fitted, values), second, light, [apart], everyone))
        return tuple(sums)

    def advance(self, sums: tuple[Moments, ...]) -> Step:
        flips, pairs = _flips(self.weighted), []
        for moments, places in zip(sums, self.apart, strict=True):
            apart, matrix = np.concatenate(moments.apart), partial(_pairs_of, moments.everyone)
            known = Vectors(moments.light, apart, pair_products(apart))
            pairs.append(known.pairs(moments.second, places, flips, np.inf, matrix))

        def flipped(weight: int, effective: float) -> PValue:
            return flips.pvalue(replace(pairs[weight], effective_samples=effective))

        totals, squares = [one.totals for one in sums], [one.squares for one in pairs]
        return _resampled(self.weighted, totals, squares, "features", flipped)


def _pairs_of(rows: list[Array]) -> Array:
    return pair_products(np.concatenate(rows))


Pieces = list[tuple[Array, FeatureFits]]
"""The flat positions and the fits of some features, for each block of columns."""


@dataclass(frozen=True)
class FitStep(WeightedStep, ColumnStep[Fits, tuple[tuple[Totals, Pieces], ...]]):
    """Begins the tiled form: keeps each feature's fit, since a tile has only some rows."""

    def panel_entries(self, p: int) -> int:
        return panel_entries(self.weighted.matrices)

    def block(self, values: Values, column_sums: Fits) -> tuple[tuple[Totals, Pieces], ...]:
        assert values.features is not None
        each = self.fitted(values, column_sums)
        return tuple((Totals.of(one, values), [(values.features, one.fits)]) for one in each)

    def advance(self, sums: tuple[tuple[Totals, Pieces], ...]) -> Step:
        weighted, features = self.weighted, np.concatenate([one for one, _ in sums[0][1]])
        order, fits = np.argsort(features), []
        for _, pieces in sums:
            arrays = zip(*(one for _, one in pieces), strict=True)
            fits.append(FeatureFits(*(np.concatenate(one, axis=-1)[..., order] for one in arrays)))
        tiles = PairTiles(weighted, [one for one, _ in sums], features[order], fits, [])
        permutes = weighted.matrices.permutes(weighted.options.calibration)
        if permutes or not _flips(weighted).needs_spectrum:
            return tiles
        return SketchStep(weighted, tiles, [Sketch.start(len(weighted.radii)) for _ in fits])


@dataclass(frozen=True)
class PairTiles(TileStep):
    """The last step of the tiled form: adds up Σ A_ij², and what the flips need, over the tiles."""

    weighted: Weighted
    totals: list[Totals]
    features: Array
    """The increasing flat positions of the features, in whose order the fits are."""
    fits: list[FeatureFits]
    sketches: list[Sketch]

    def products(self, left: Values, right: Values, single: bool) -> Array:
        """Return the share of some features in each weight's tile of A, (weights, left, right)."""
        matrices, height = self.weighted.matrices, max(len(left.x), len(right.x))
        width = max(1, panel_entries(matrices, height**2) // height)
        tiles = np.zeros((len(self.fits), len(left.x), len(right.x)))
        sides = [left] if left is right else [left, right]
        for panels in zip(*(one.column_panels(width * len(one.x)) for one in sides), strict=True):
            places = np.searchsorted(self.features, np.asarray(panels[0].features))
            for tile, fits, s in zip(tiles, self.fits, self.weighted.scales, strict=True):
                own = FeatureFits(*(one[..., places] for one in fits))
                vectors = [FittedValues.under(own, matrices, s, one).vectors() for one in panels]
                tile += inner_products(vectors[0], vectors[-1], single)
        return tiles

    def block(self, tile: Tile) -> tuple[TileSums, ...]:
        flips, sums = _flips(self.weighted), []
        is_flipped = not self.weighted.matrices.permutes(self.weighted.options.calibration)
        for values in tile.values:
            pairs = Tile(tile.rows, tile.columns, values)
            if tile.rows == tile.columns:
                np.fill_diagonal(values, 0.0)
            drawn = flips.tile_totals(pairs) if is_flipped else {}
            kept = [pairs] if flips.may_need_matrix else []
            sums.append(TileSums.of(tile, np.array([np.vdot(values, values)]), drawn, kept))
        return tuple(sums)

    def advance(self, sums: tuple[TileSums, ...]) -> Step:
        squares = [float(one.sums[0]) for one in sums]

        def flipped(weight: int, effective: float) -> PValue:
            law = self.sketches[weight].spectrum(squares[weight]) if self.sketches else None
            (_, drawn, kept), total = sums[weight], self.totals[weight].total
            matrix = partial(joined, kept, len(self.weighted.radii))
            pairs = Pairs(total, squares[weight], effective, None, law, drawn, matrix)
            return _flips(self.weighted).pvalue(pairs)

        return _resampled(self.weighted, self.totals, squares, "products", flipped)


@dataclass(frozen=True)
class SketchStep(WeightedStep, ColumnStep[Fits, tuple[Array, ...]]):
    """Multiplies each weight's A by the probe of its sketch, before the tiles."""

    tiles: PairTiles
    sketches: list[Sketch]

    def panel_entries(self, p: int) -> int:
        return panel_entries(self.weighted.matrices, self.sketches[0].probe.size)

    def block(self, values: Values, column_sums: Fits) -> tuple[Array, ...]:
        vectors = (one.vectors() for one in self.fitted(values, column_sums))
        return tuple(v @ (v.T @ one.probe) for v, one in zip(vectors, self.sketches, strict=True))

    def advance(self, sums: tuple[Array, ...]) -> Step:
        sketches = [
            sketch.advance(product - totals.own[:, None] * sketch.probe)
            for sketch, product, totals in zip(self.sketches, sums, self.tiles.totals, strict=True)
        ]
        if sketches[0].done < spectrum.PRODUCTS:
            return replace(self, sketches=sketches)
        return replace(self.tiles, sketches=sketches)
