"""The comparison from second moments of features: the p × p form, for many samples.

Three reads of the rows follow the radii: for the weighted fit, for the diagonal of M, and for the
moments. With ỹ_i = (y_i, Q_i, R_i), U_ij = ỹ_iᵀ J ỹ_j for i ≠ j, so z is exact. The p-value takes
the rows of V as the vectors to flip, and leaves out the small terms of tD off its diagonal.
"""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.comparison import gram, influence
from hdsign_dask.stats.comparison.finish import PairSums, finish
from hdsign_dask.stats.comparison.products import Fitting, Task
from hdsign_dask.stats.comparison.whitening import Centring, Whitening, row_products
from hdsign_dask.stats.outcome import Verdicts
from hdsign_dask.stats.precision import inner_products
from hdsign_dask.stats.pvalues.calibration import Judgement, flip_positions, judge, may_look_again
from hdsign_dask.stats.pvalues.vectors import Form, Light, longest, outer_sum, pair_products


class Scatter(NamedTuple):
    """Blocks of rows add up."""

    squares: list[Array]
    matrices: Array | None


class Moments(NamedTuple):
    """Blocks of rows add up. The longest rows are kept apart, as in `pvalues.vectors`."""

    totals: influence.Totals
    lifted: Array
    """Σ c_ia c_ib ỹ_i ỹ_iᵀ for each a ≤ b."""
    lifted_apart: list[Array]
    second: Array | None = None
    """Σ v_i v_iᵀ"""
    light: Light | None = None
    apart: list[Array] | None = None
    everyone: list[Array] | None = None
    """All rows of Y, if their pairs may be needed."""


@dataclass(frozen=True)
class Weighted:
    """What is known for one weight; each read adds to it."""

    task: Task
    view: Whitening
    fit: Array | None = None
    """Qᵀ diag(s) X"""
    centring: Centring | None = None
    pull: influence.Pull | None = None
    apart: Array | None = None

    def block_fit(self, x: Array, rows: slice) -> Array:
        fit: Array = (self.view.basis[rows].T * self.view.scales[rows]) @ x
        return fit

    def with_fit(self, fit: Array) -> "Weighted":
        return replace(self, fit=fit)

    def _whitened(self, x: Array, rows: slice) -> Array:
        y: Array = x * self.view.scales[rows, None]
        y -= self.view.basis[rows] @ self.fit
        return y

    def block_scatter(self, x: Array, rows: slice) -> Scatter:
        y, options = self._whitened(x, rows), self.task.options
        matrices = (
            influence.scatters(self.view, y, rows, options.single) if options.resamples else None
        )
        return Scatter([row_products(y, y)], matrices)

    def with_scatter(self, scatter: Scatter) -> "Weighted":
        centring = self.view.centring(np.concatenate(scatter.squares))
        apart = longest(self.view.own_contrast * centring.squares)
        pull = influence.Pull.of(self.view, scatter.matrices, centring.own)
        return replace(self, centring=centring, pull=pull, apart=apart)

    def block_moments(self, x: Array, rows: slice) -> Moments:
        assert self.centring is not None
        assert self.apart is not None
        view, options, y = self.view, self.task.options, self._whitened(x, rows)
        heavy = self.apart[(self.apart >= rows.start) & (self.apart < rows.stop)] - rows.start
        lifted = np.hstack([y, view.basis[rows], self.centring.rest[rows]])
        factors = _pair_factors(view.contrasts[rows])
        factors[:, heavy] = 0.0
        sums = np.array([inner_products(lifted.T * f, lifted.T, options.single) for f in factors])
        vectors, totals = influence.vectors(view, y, rows, self.pull)
        if not options.resamples:
            return Moments(totals, sums, [lifted[heavy]])
        apart = vectors[heavy]
        vectors[heavy] = 0.0
        second, squares = outer_sum(vectors, options), row_products(vectors, vectors)
        places = flip_positions(self.task.layout.positions, options)
        draws = {kind: at[rows] for kind, at in places.items()}
        light = Light.of(vectors, squares, draws, options.may_need_spectrum, options)
        everyone = [y] * may_look_again(len(self.task.layout), options)
        return Moments(totals, sums, [lifted[heavy]], second, light, [apart], everyone)

    def sums(self, moments: Moments) -> PairSums:
        assert self.centring is not None
        view, apart, q = self.view, self.apart, self.view.basis.shape[1]
        own = view.own_contrast * self.centring.own
        total = float(np.vdot(moments.totals.plain, moments.totals.plain) - own.sum())
        own[apart] = 0.0
        heavy = np.concatenate(moments.lifted_apart)
        size = heavy.shape[1]
        turn = np.r_[: size - 2 * q, size - q : size, size - 2 * q : size - q]  # J
        pairs = view.contrasts[apart] @ view.contrasts[apart].T * (heavy @ heavy[:, turn].T)
        np.fill_diagonal(pairs, 0.0)
        squares = float(np.vdot(pairs, pairs) - own @ own)
        for factors, light in zip(
            _pair_factors(view.contrasts[apart]), moments.lifted, strict=True
        ):
            turned = light[turn][:, turn]
            squares += np.vdot(light, turned) + 2 * factors @ row_products(heavy @ turned, heavy)
        return PairSums(view, self.centring, total, squares if squares > 1e-13 * own @ own else 0.0)

    def judge(self, moments: Moments, sums: PairSums) -> Judgement:
        assert moments.light is not None
        assert moments.second is not None
        assert self.apart is not None
        vectors, options = np.concatenate(moments.apart or []), self.task.options
        form = Form(moments.light, vectors, pair_products(vectors))
        null = form.null(moments.second, self.apart, self.task.layout.positions, options)
        total = (sums.total + moments.totals.moving_weights) * self.view.diagonal_share

        def all_pairs() -> Array:
            y = np.concatenate(moments.everyone or [])
            centred = y @ y.T
            sums.centring.apply(centred, self.view.basis, slice(None), slice(None))
            return gram.pair_matrices(sums, centred)

        null = replace(null, total=float(total), pairs_if_needed=all_pairs)
        return judge(null, float(sums.effective), options)


def after_radii(fitting: Fitting) -> tuple[Weighted, ...]:
    return tuple(Weighted(fitting.task, view) for view in fitting.views())


def from_moments(known: tuple[Weighted, ...], moments: tuple[Moments, ...]) -> Verdicts:
    task = known[0].task
    sums = [one.sums(own) for one, own in zip(known, moments, strict=True)]
    return finish(
        task.layout,
        sums,
        np.array([task.n_features]),
        lambda _, weight: known[weight].judge(moments[weight], sums[weight]),
        task.options,
    )


def _pair_factors(contrasts: Array) -> Array:
    """f with C_ij² = Σ f_i f_j over its rows."""
    pairs = itertools.combinations_with_replacement(contrasts.T, 2)
    return np.array([a * b * (1 if a is b else np.sqrt(2)) for a, b in pairs])
