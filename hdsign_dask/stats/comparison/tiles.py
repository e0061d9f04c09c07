"""The comparison from tiles of G, when neither n × n nor p × p fits in memory.

z is exact. E is computed from the leading principal components of Y alone, where it is largest,
and the small terms of tD off its diagonal are left out.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.comparison import gram, influence, permutation
from hdsign_dask.stats.comparison.finish import PairSums, finish
from hdsign_dask.stats.comparison.products import Fitting, Task
from hdsign_dask.stats.comparison.whitening import Centring, Whitening, row_products
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.outcome import Verdicts
from hdsign_dask.stats.pvalues import flips, spectrum
from hdsign_dask.stats.pvalues.calibration import (
    Judgement,
    Null,
    flip_positions,
    judge,
    may_look_again,
)

COMPONENTS = 32


def products_needed(options: Options) -> int:
    """After the radii: one to centre M, one more for its components, and those of a sketch."""
    return 1 + options.resamples + spectrum.PRODUCTS * options.may_need_spectrum


class TileSums(NamedTuple):
    """One weight's sums over a tile. Tiles add up."""

    sums: Array
    """ΣA, Σ A_ij² and Σ (A + E)_ij²."""
    resampled: dict[str, Array]
    kept: list[flips.Tile]
    """Of U, if all pairs may be needed."""


@dataclass(frozen=True)
class Weighted:
    """What is known for one weight. It grows by products with W = diag(s) G diag(s)."""

    task: Task
    view: Whitening
    centring: Centring | None = None
    axes: Array | None = None
    """Near the leading eigenvectors of M."""
    components: Array | None = None
    """F, with M ≈ FFᵀ."""
    vectors: Array | None = None
    """V for F in the place of Y."""
    moving_weights: float = 0.0
    """ΣE"""
    sketch: spectrum.Sketch | None = None

    @property
    def _flips(self) -> bool:
        return self.task.options.resamples and not self._permutes

    @property
    def _permutes(self) -> bool:
        return self.task.layout.permutes(self.task.options.calibration)

    def probe(self) -> Array:
        view, n = self.view, len(self.task.layout)
        if self.centring is None:
            start = np.random.default_rng(2).standard_normal((n, COMPONENTS * self._flips))
            return np.hstack([view.basis, view.project(start)])
        if self.sketch is not None:
            return view.project(_each_times(view.contrasts, self.sketch.probe))
        return np.zeros((n, 0)) if self.axes is None else self.axes

    def advance(self, product: Array) -> "Weighted":
        view, q = self.view, self.view.basis.shape[1]
        if self.centring is None:
            centring = view.centring(view.rounds.squares * view.scales**2, product[:, :q])
            axes = view.project(np.linalg.qr(view.project(product[:, q:]))[0])
            return replace(self, centring=centring, axes=axes if self._flips else None)
        if self.sketch is not None:
            return replace(self, sketch=self.sketch.advance(self._times_pairs(product)))
        return self if self.axes is None else self._with_components(view.project(product))

    def _with_components(self, product: Array) -> "Weighted":
        """Nyström's approximation, from M @ axes."""
        assert self.axes is not None
        values, turn = np.linalg.eigh(self.axes.T @ product)
        kept, everyone = values > 1e-10 * abs(values[-1]), slice(None)
        components = product @ (turn[:, kept] / np.sqrt(values[kept]))
        matrices = influence.scatters(self.view, components, everyone)
        own = self.view.centring(row_products(components, components)).own
        pull = influence.Pull.of(self.view, matrices, own)
        vectors, totals = influence.vectors(self.view, components, everyone, pull)
        sketched = self.task.options.may_need_spectrum
        return replace(
            self,
            axes=None,
            components=components,
            vectors=vectors,
            moving_weights=totals.moving_weights,
            sketch=spectrum.Sketch.start(len(vectors)) if sketched else None,
        )

    def _sides(self, rows: slice) -> tuple[Array, Array]:
        """Off its diagonal, E = first firstᵀ - second secondᵀ."""
        assert self.vectors is not None
        assert self.components is not None
        return self.vectors[rows], _each_times(self.view.contrasts[rows], self.components[rows])

    def _times_pairs(self, product: Array) -> Array:
        """(A + E) @ the sketch's probe, from W @ probe."""
        assert self.centring is not None
        assert self.sketch is not None
        view, probe = self.view, self.sketch.probe
        centred = view.project(product - self.centring.own[:, None] * self.probe())
        parts = centred.reshape(len(probe), -1, probe.shape[1])
        result: Array = np.einsum("ik,ikb->ib", view.contrasts, parts)
        for sign, side in zip((1, -1), self._sides(slice(None)), strict=True):
            result += sign * (side @ (side.T @ probe) - row_products(side, side)[:, None] * probe)
        return result

    def reduce(self, tile: Array, left: slice, right: slice) -> TileSums:
        """A tile above the diagonal stands for its mirror image too."""
        assert self.centring is not None
        view, times = self.view, 1 if left == right else 2
        centred = tile * view.scales[left, None]
        centred *= view.scales[right]
        self.centring.apply(centred, view.basis, left, right)
        keeps = may_look_again(len(self.task.layout), self.task.options)
        kept = [flips.Tile(left, right, centred.copy())] if keeps else []
        resampled = self._relabelled(centred, left, right) if self._permutes else {}
        pairs = centred
        pairs *= view.contrasts[left] @ view.contrasts[right].T
        sums = np.array([pairs.sum(), np.vdot(pairs, pairs), 0.0])
        if self._flips:
            (first, second), others = self._sides(left), self._sides(right)
            pairs += np.hstack([first, -second]) @ np.hstack(others).T
            if left == right:
                np.fill_diagonal(pairs, 0.0)
            sums[2], options = np.vdot(pairs, pairs), self.task.options
            for kind, at in flip_positions(self.task.layout.positions, options).items():
                drawn = options.seed, options.n_resamples, at[left], at[right]
                resampled[kind] = flips.tile_totals(pairs, *drawn)
        return TileSums(times * sums, {kind: times * one for kind, one in resampled.items()}, kept)

    def _relabelled(self, centred: Array, left: slice, right: slice) -> dict[str, Array]:
        layout, options, squared = self.task.layout, self.task.options, centred * centred
        kinds: list[permutation.Draws] = [permutation.first_draws(layout, options), "shared"]
        found: dict[str, Array] = {}
        for draws in kinds[: 1 + options.shared_flips]:
            drawn = permutation.contrasts(layout, self.view.scales, self.view.basis, draws, options)
            sums = [permutation.tile_sums(centred, squared, c[:, left], c[:, right]) for c in drawn]
            found[draws] = np.hstack(sums)
        return found

    def sums(self, tiles: TileSums) -> PairSums:
        assert self.centring is not None
        return PairSums(self.view, self.centring, tiles.sums[0], tiles.sums[1])

    def judge(self, tiles: TileSums) -> Judgement:
        layout, options = self.task.layout, self.task.options
        if self._permutes:
            z, found = float(self.sums(tiles).z[0]), tiles.resampled
            return permutation.judge(layout, z, lambda d: [permutation.scores(found[d])], options)
        total = float((tiles.sums[0] + self.moving_weights) * self.view.diagonal_share)
        squares = float(tiles.sums[2])
        law = None if self.sketch is None else self.sketch.spectrum(squares)
        sums = self.sums(tiles)

        def pairs() -> Array:
            return gram.pair_matrices(sums, flips.joined(tiles.kept, len(layout)))

        null = Null(len(layout), total, squares, None, law, tiles.resampled, pairs)
        return judge(null, float(sums.effective), options)


@dataclass(frozen=True)
class Probing:
    """The state of all weights, as in `products`."""

    task: Task
    weights: tuple[Weighted, ...]

    @staticmethod
    def after_radii(fitting: Fitting) -> "Probing":
        return Probing(fitting.task, tuple(Weighted(fitting.task, v) for v in fitting.views()))

    @cached_property
    def _probes(self) -> tuple[Array, Array]:
        probes = [one.probe() * one.view.scales[:, None] for one in self.weights]
        return np.hstack(probes), np.cumsum([probe.shape[1] for probe in probes[:-1]], dtype=int)

    @property
    def probe(self) -> Array:
        return self._probes[0]

    def advance(self, product: Array) -> "Probing":
        parts = zip(self.weights, np.split(product, self._probes[1], axis=1), strict=True)
        return Probing(self.task, tuple(w.advance(p * w.view.scales[:, None]) for w, p in parts))

    def reduce(self, tile: Array, left: slice, right: slice) -> tuple[TileSums, ...] | None:
        """Of a tile of G whose sides are spans of all rows, also those that do not count."""
        places = self.task.layout.places
        down, across = (slice(*np.searchsorted(places, [s.start, s.stop])) for s in (left, right))
        if tile.shape != (len(places[down]), len(places[across])):
            tile = tile[np.ix_(places[down] - left.start, places[across] - right.start)]
        return tuple(one.reduce(tile, down, across) for one in self.weights) if tile.size else None

    def finish(self, tiles: tuple[TileSums, ...]) -> Verdicts:
        return finish(
            self.task.layout,
            [one.sums(own) for one, own in zip(self.weights, tiles, strict=True)],
            np.array([self.task.n_features]),
            lambda _, weight: self.weights[weight].judge(tiles[weight]),
            self.task.options,
        )


def _each_times(contrasts: Array, columns: Array) -> Array:
    """diag(c) @ columns for each c, side by side."""
    return np.hstack([contrast[:, None] * columns for contrast in contrasts.T])
