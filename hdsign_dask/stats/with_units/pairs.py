"""The pair matrix of the units, from blocks of whole columns.

Each unit has a vector, and the pair matrix is their Gram matrix VVᵀ without its diagonal, plus a
few terms of low rank. It is formed whole, or in bands of rows, or not at all where V is smaller.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.comparison.statistic import Summary
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.model import ColumnStep, Cost, Step, draw_bytes
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.partials import add
from hdsign_dask.stats.precision import inner_products
from hdsign_dask.stats.pvalues import spectrum
from hdsign_dask.stats.pvalues.resampler import Pairs, Tile, TileSums
from hdsign_dask.stats.pvalues.sign_flips import SECOND_LOOK_LIMIT, SignFlips
from hdsign_dask.stats.pvalues.spectrum import Sketch
from hdsign_dask.stats.pvalues.vectors import LightSums, Vectors, longest
from hdsign_dask.stats.values import Values

COMPONENTS = 16

Form = Literal["whole", "vectors", "bands"]


class LowRank(NamedTuple):
    """The matrix L diag(signs) Lᵀ over the units."""

    columns: Array
    """L, (m, l)."""
    signs: Array

    @staticmethod
    def gram(columns: Array, factor: float = 1.0) -> "LowRank":
        """Return ``factor`` times the Gram matrix of the rows of ``columns``."""
        columns = columns if abs(factor) == 1 else columns * abs(factor) ** 0.5
        return LowRank(columns, np.full(columns.shape[1], np.sign(factor)))

    @staticmethod
    def crossed(first: Array, second: Array) -> "LowRank":
        """Return first secondᵀ + second firstᵀ. The two get one size, so that nothing cancels."""
        sizes = np.linalg.norm(first), np.linalg.norm(second)
        ratio = (sizes[1] / sizes[0]) ** 0.5 if min(sizes) > 0 else 1.0
        first, second = first * ratio, second / ratio
        return LowRank.gram(first + second, 0.5).plus(LowRank.gram(first - second, -0.5))

    def plus(self, *others: "LowRank") -> "LowRank":
        return LowRank(*map(np.hstack, zip(self, *others, strict=True)))

    @property
    def diagonal(self) -> Array:
        diagonal: Array = np.einsum("al,al,l->a", self.columns, self.columns, self.signs)
        return diagonal

    @property
    def total(self) -> float:
        """The sum of the entries off the diagonal."""
        return float(self.columns.sum(axis=0) ** 2 @ self.signs - self.diagonal.sum())

    def tile(self, rows: slice, columns: slice, single: bool = False) -> Array:
        left, right = self.columns[rows], self.columns[columns]
        if (self.signs != 1).any():
            left = left * self.signs
        return inner_products(left, right, single).astype(np.float64, copy=False)

    def times(self, probe: Array) -> Array:
        product: Array = self.columns @ (self.signs[:, None] * (self.columns.T @ probe))
        return product


class Plain(NamedTuple):
    """The sums of V that every form needs. Those of blocks of columns add up."""

    square: float
    """|Σ v_a|²."""
    own: Array
    """|v_a|², (m,)."""

    @property
    def total(self) -> float:
        """The sum of VVᵀ off its diagonal."""
        return float(self.square - self.own.sum())


class Terms(NamedTuple):
    """What one weight knows after the first sweep."""

    summary: Summary
    """All but the sum of squares, which is yet to come."""
    of_statistic: LowRank
    """What turns VVᵀ into A."""
    of_flips: LowRank | None = None
    """What turns A into the matrix that is flipped, unless that is A itself."""


class UnitVectors(Protocol):
    """The vectors of the units under one weight."""

    def block(self, values: Values) -> tuple[LowRank, Any]:
        """Return some columns of V, (m, columns), and their share in any other sums."""

    def terms(self, plain: Plain, sums: Any) -> Terms:
        """Return what the sums over all columns tell."""


class Outcome(NamedTuple):
    """What is known of one weight in the end."""

    summary: Summary
    pairs: Pairs
    """The matrix to flip, as far as the p-value needs it."""
    sums: Any


def form_of(m: int, columns: int, permutes: bool, options: Options) -> Form:
    """Return the form for m units whose vectors have so many ``columns``."""
    if permutes or m <= SECOND_LOOK_LIMIT:
        return "whole"
    return "bands" if options.bands > 1 else "vectors" if m > columns else "whole"


class Sums(NamedTuple):
    """The sums of a `PairStep` for one weight."""

    products: Array | list[LowRank]
    """The step's band of VVᵀ, its product with a probe, or V itself in pieces."""
    plain: Plain
    others: Any


@dataclass(frozen=True)
class PairStep(ColumnStep[None, tuple[Sums, ...]]):
    """One sweep towards the pair matrix of each weight. Only bands take more than one."""

    matrices: DesignMatrices
    options: Options
    weights: Sequence[UnitVectors]
    columns: int
    """The columns of V."""
    then: Callable[[list[Outcome]], Step]
    done: int = 0
    """How many bands are done."""
    tiles: tuple[TileSums, ...] | None = None
    sketches: tuple[Sketch, ...] = ()
    """Those of the matrices to flip, once all bands are done."""

    @cached_property
    def flips(self) -> SignFlips | None:
        """The flips of the units, or None if the p-value does not come from them."""
        matrices, options = self.matrices, self.options
        assert matrices.units is not None
        if matrices.permutes(options.calibration) or not options.resamples:
            return None
        return SignFlips(matrices.units.ids, options)

    @cached_property
    def form(self) -> Form:
        permutes = self.matrices.permutes(self.options.calibration)
        return form_of(self.matrices.n_independent, self.columns, permutes, self.options)

    @property
    def band(self) -> slice:
        m, count = self.matrices.n_independent, self.options.bands
        return slice(m * self.done // count, m * (self.done + 1) // count)

    def panel_entries(self, p: int) -> int:
        # A feature with gaps has many vectors, and their temporaries must stay small.
        least = max(2**21, self.matrices.n_independent**2 * (self.form == "whole"))
        return (
            least * self.matrices.tested.shape[1] * p // max(self.columns, p)
            if self.options.has_gaps
            else least
        )

    def column_sums(self, values: Values) -> None:
        return None

    def block(self, values: Values, column_sums: None) -> tuple[Sums, ...]:
        sums, single = [], self.options.single
        for at, weight in enumerate(self.weights):
            vectors, others = weight.block(values)
            products: Array | list[LowRank] = [vectors]
            if self.sketches:
                products = vectors.times(self.sketches[at].probe)
            elif self.form != "vectors":
                rows = self.band if self.form == "bands" else slice(0, None)
                products = vectors.tile(rows, slice(rows.start, None), single)
            square = vectors.columns.sum(axis=0) ** 2 @ vectors.signs
            sums.append(Sums(products, Plain(square, vectors.diagonal), others))
        return tuple(sums)

    def advance(self, sums: tuple[Sums, ...]) -> Step:
        terms = [
            one.terms(own.plain, own.others) for one, own in zip(self.weights, sums, strict=True)
        ]
        if self.form == "bands":
            return self._after_band(terms, sums)
        finish = self._of_whole if self.form == "whole" else self._of_vectors
        return self.then(list(map(finish, terms, sums)))

    def _of_whole(self, terms: Terms, sums: Sums) -> Outcome:
        everyone = slice(None)
        squares, tile = _tile(terms, Tile(everyone, everyone, np.asarray(sums.products)))
        pairs = Pairs.whole(tile.values, float(terms.summary.effective_samples))
        return Outcome(terms.summary._replace(squares=squares), pairs, sums.others)

    def _of_vectors(self, terms: Terms, sums: Sums) -> Outcome:
        assert self.matrices.units is not None
        assert isinstance(sums.products, list)
        summary, pieces = terms.summary, [*sums.products, terms.of_statistic]
        size = sum(len(one.signs) for one in pieces)
        more = [] if self.flips is None or terms.of_flips is None else [terms.of_flips]
        light, signs = LowRank.plus(*pieces, *more)
        # The longest rows are kept apart, as in `pvalues.vectors`.
        places = longest(sums.plain.own)
        apart, light[places] = light[places], 0.0
        second = light.T @ light

        def pairs_of(width: int, flips: SignFlips) -> Pairs:
            rows, heavy = light[:, :width], LowRank(apart[:, :width], signs[:width])
            own = LowRank(rows, heavy.signs).diagonal
            damped = rows.T @ (rows * own[:, None]) if flips.needs_spectrum else None
            among = heavy.tile(slice(None), slice(None))
            np.fill_diagonal(among, 0.0)
            known = Vectors(
                LightSums.of(rows, own, damped, flips, slice(None)),
                heavy.columns,
                among,
                heavy.signs,
            )
            effective = float(summary.effective_samples)
            return known.pairs(second[:width, :width], places, flips, effective, None)

        normal = replace(self.options, calibration="normal", shared_draws=False)
        plain = pairs_of(size, SignFlips(self.matrices.units.ids, normal))
        pairs = plain if self.flips is None else pairs_of(len(signs), self.flips)
        return Outcome(summary._replace(squares=plain.squares), pairs, sums.others)

    def _after_band(self, terms: list[Terms], sums: tuple[Sums, ...]) -> Step:
        m, step = self.matrices.n_independent, self
        if self.sketches:
            step = replace(self, sketches=tuple(map(_sketched, self.sketches, terms, sums)))
        else:
            tiles = add(self.tiles, tuple(map(self._of_band, terms, sums)))
            step = replace(self, done=self.done + 1, tiles=tiles)
            if step.done < self.options.bands:
                return step
            if self.flips is not None and self.flips.needs_spectrum:
                return replace(step, sketches=(Sketch.start(m),) * len(terms))
        if step.sketches and step.sketches[0].done < spectrum.PRODUCTS:
            return step
        outcomes = []
        for at, ((summary, _, more), (squares, drawn, _)) in enumerate(
            zip(terms, step.tiles or (), strict=True)
        ):
            law = step.sketches[at].spectrum(squares[1]) if step.sketches else None
            total = float(summary.total) + (0.0 if more is None else more.total)
            pairs = Pairs(total, squares[1], float(summary.effective_samples), None, law, drawn)
            outcomes.append(Outcome(summary._replace(squares=squares[0]), pairs, sums[at].others))
        return self.then(outcomes)

    def _of_band(self, terms: Terms, sums: Sums) -> TileSums:
        """Return the sums over a band's tile on the diagonal, and over that to the right of it."""
        band, products, found = self.band, np.asarray(sums.products), None
        for columns in band, slice(band.stop, self.matrices.n_independent):
            if columns.stop > columns.start and band.stop > band.start:
                own = products[:, columns.start - band.start : columns.stop - band.start]
                squares, tile = _tile(terms, Tile(band, columns, own))
                drawn = {} if self.flips is None else self.flips.tile_totals(tile)
                both = np.array([squares, np.vdot(tile.values, tile.values)])
                found = add(found, TileSums.of(tile, both, drawn, []))
        return found or TileSums(np.zeros(2), {}, [])


def _tile(terms: Terms, plain: Tile) -> tuple[float, Tile]:
    """Return Σ A_ab² over a tile of VVᵀ, and that tile of the matrix to flip."""
    rows, columns, products = plain
    values = products + terms.of_statistic.tile(rows, columns)
    if rows == columns:
        np.fill_diagonal(values, 0.0)
    squares = float(np.vdot(values, values))
    if terms.of_flips is not None:
        values += terms.of_flips.tile(rows, columns)
        if rows == columns:
            np.fill_diagonal(values, 0.0)
    return squares, Tile(rows, columns, values)


def _sketched(sketch: Sketch, terms: Terms, sums: Sums) -> Sketch:
    """Return the sketch of the matrix to flip, after the product of VVᵀ with its probe."""
    lifts = (
        terms.of_statistic if terms.of_flips is None else terms.of_statistic.plus(terms.of_flips)
    )
    product = np.asarray(sums.products) + lifts.times(sketch.probe)
    return sketch.advance(product - (sums.plain.own + lifts.diagonal)[:, None] * sketch.probe)


def sweeps(options: Options) -> int:
    """Return the most sweeps of these steps."""
    return options.bands + spectrum.PRODUCTS * (options.bands > 1 and options.may_need_spectrum)


def cost(options: Options, n: int, sizes: Array, copies: int) -> Cost:
    """Return the memory of these steps: the products, and the design for each sample."""
    design, weights = options.design, len(options.weights)
    (q, k), m = design.widths, min(n, design.n_units)
    columns = k * sizes * (1.0 + 2 * q * options.has_gaps)
    lifts = k * (4 * q + 2 * COMPONENTS) * design.compares
    stand_ins = m * min(q + k, design.largest_unit)
    whole = np.minimum(m, SECOND_LOOK_LIMIT) ** 2
    if design.permutes:
        products, finishing = np.full(len(sizes), 2.0 * copies * m * m), 7.0 * m * m
    elif options.bands > 1:
        band = max(m * -(-m // options.bands), whole, 8 * spectrum.RANK * m)
        products, finishing = np.full(len(sizes), float(copies * band)), 3.0 * band + 4 * m * lifts
    else:  # The pieces of V are held only once, since they are never added.
        products = np.where(m > np.maximum(columns, SECOND_LOOK_LIMIT), m * columns, copies * m * m)
        size = (
            np.minimum(np.maximum(columns, SECOND_LOOK_LIMIT * (m <= SECOND_LOOK_LIMIT)), m) + lifts
        )
        finishing = 4.0 * m * size + 6.0 * size**2
    by_sample = n * (4 * (q + k) + 6 + copies * (COMPONENTS + q) * design.compares)
    by_sample += stand_ins * (q + k) * (2 + copies)
    streams = (options.calibration == "flip") + options.shared_draws
    drawn = streams * options.n_resamples * np.minimum(columns + lifts, m)
    panels = 6 * np.minimum(n * columns, 2**21) + 3 * n * (q + 1) * COMPONENTS * design.compares
    scratch = 8 * (np.maximum(finishing + drawn, panels) + 8 * stand_ins * (q + k))
    return Cost(8.0 * weights * (products + by_sample), scratch + 33 * draw_bytes(options))


def cost_in_memory(options: Options, n: int, sizes: Array, _copies: int) -> Cost:
    """Return the same where all rows are collected first. They are copied once, to join them."""
    held, scratch = cost(options, n, sizes, 1)
    return Cost(2 * (8.0 + options.has_gaps) * n * sizes, held + scratch)
