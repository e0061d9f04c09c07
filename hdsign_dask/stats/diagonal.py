"""Feature scales fitted about ``mu`` on all samples.

The fit alternates r_i² = Σ_f x_if² / D_f and D_f ∝ Σ_i x_if² / r_i². It sees squares alone, so
sign flips stay exact. Either half of the pair is enough state: `ByRows` suits blocks of whole
columns, and `ByColumns` suits blocks of whole rows. Where values are missing, each of the two sums
is stretched to what it would be if those were like the values seen.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from hdsign_dask.stats import Array

TOLERANCE = 1e-10
MAX_ROUNDS = 500
_MEMORY = 3

# Where no fit exists the scales drift apart without end; stop before they overflow.
_LARGEST_DRIFT = 150.0


@dataclass(frozen=True, kw_only=True)
class Iteration:
    """The progress of an iterated fit."""

    rounds: int = 0
    change: float = np.inf
    """The largest relative change in the last round; NaN if the fit broke down."""
    drift: float = 0.0
    """The sum of the changes so far."""

    def moved(self, change: float, **state: Any) -> Self:
        """Return the fit after one more round.

        A failed one keeps its last sound state, unreported.
        """
        drift = self.drift + change * (self.rounds > 0)
        if not drift < _LARGEST_DRIFT:
            return replace(self, change=np.nan)
        return replace(self, rounds=self.rounds + 1, change=change, drift=drift, **state)

    @property
    def converged(self) -> bool:
        return self.change <= TOLERANCE

    @property
    def finished(self) -> bool:
        """Whether the fit has converged, has broken down, or has used all its rounds."""
        return self.converged or self.rounds >= MAX_ROUNDS or bool(np.isnan(self.change))


class RowTotals(NamedTuple):
    """The sums of one round of `ByRows`. Those of blocks of columns add up."""

    squares: Array
    """The squared radii, (rows,)."""
    n_features: int
    """The features that vary."""
    lacking: Array | int
    """How many of those each sample lacks."""


class ColumnTotals(NamedTuple):
    """The sums of one round of `ByColumns`, over the samples off ``mu``. Blocks of rows add up."""

    shares: Array
    """Σ_i x_if² / r_i², (p,)."""
    log_sum: float
    """Σ log r_i²."""
    n_samples: int
    lacking: Array | int
    """How many of the samples each feature lacks."""


@dataclass(frozen=True)
class ByRows(Iteration):
    """The state of the fit as a number for each sample, from which D = ``inverse`` @ x²."""

    used: Array
    """The rows that are not omitted."""
    inverse: Array
    """A multiple of 1 / r², (rows,), which is 0 for an omitted row."""
    history: tuple[tuple[Array, Array], ...] = ()
    """The last few logarithms of ``inverse``, each with the step that a round made from it."""

    @staticmethod
    def start(missing: Array) -> "ByRows":
        """Return the fit before its first round, given which rows are ``missing``."""
        return ByRows(np.flatnonzero(~missing), (~missing).astype(float))

    @property
    def omitted(self) -> Array:
        return np.delete(np.arange(len(self.inverse)), self.used)

    def precisions(self, x: Array, gaps: Array | None) -> Array:
        """Return 1 / D for some whole columns, (rows, features), or 0 for a constant one."""
        return self._precisions(x * x, _varies(x, self.used, gaps), gaps)

    def block(self, x: Array, gaps: Array | None, scratch: Array | None = None) -> RowTotals:
        """Return the share of some whole columns in the next radii.

        ``scratch`` takes the squares, and may be ``x`` itself.
        """
        varies = _varies(x, self.used, gaps)
        squares = np.multiply(x, x, out=scratch)
        lacking = 0 if gaps is None else np.count_nonzero(gaps & varies, axis=1)
        radii = squares @ self._precisions(squares, varies, gaps)
        return RowTotals(radii, int(np.count_nonzero(varies)), lacking)

    def _precisions(self, squares: Array, varies: Array, gaps: Array | None) -> Array:
        precisions = _inverse(self.inverse @ squares, varies)
        if gaps is not None:
            precisions *= np.mean(~gaps[self.inverse > 0], axis=0) if self.inverse.any() else 0.0
        return precisions

    def advance(self, total: RowTotals) -> "ByRows":
        """Return the fit after one more round, given the sum of `block` over all columns."""
        squares = total.squares * (
            total.n_features / np.maximum(total.n_features - total.lacking, 1)
        )
        away = (self.inverse > 0) & (squares > 0)
        if not away.any():
            return replace(self, change=0.0)
        logs = np.log(self.inverse[away])
        step = -np.log(squares[away]) - logs
        step -= step.mean()
        size = float(np.ptp(step))
        history = (*self.history[-_MEMORY:], (logs - logs.mean(), step))
        shrinks = size / float(np.ptp(self.history[-1][1])) if self.history else np.inf
        history = history if size < 1 and shrinks < 1 else history[-1:]
        new = _extrapolate(history)
        # At the fit, inverse_i r_i² = p / n for all i; so the radii's geometric mean is √p.
        inverse = np.zeros(len(squares))
        inverse[away] = np.exp(new - new.mean()) / away.sum()
        change = size * min(shrinks, 1.0) if size < 1e-6 else size  # What the next step would be.
        return self.moved(change, inverse=inverse, history=history)


def _extrapolate(history: tuple[tuple[Array, Array], ...]) -> Array:
    """Return the next point by Anderson's mixing: the blend whose steps cancel best,
    plus its step.
    """
    points, steps = (np.array(column).T for column in zip(*history, strict=True))
    blend = np.linalg.lstsq(np.diff(steps), steps[:, -1], rcond=1e-8)[0]
    jump = steps[:, -1] - np.diff(points + steps) @ blend
    new: Array = points[:, -1] + (jump if np.ptp(jump) < 1 else steps[:, -1])
    return new


@dataclass(frozen=True)
class ByColumns(Iteration):
    """The state of the fit as a number for each feature, with which x * ``factors`` is scaled."""

    factors: Array
    """1 / √D, (p,), which is 0 for a feature that is left out."""

    @staticmethod
    def start(column_squares: Array, kept: Array) -> "ByColumns":
        """Return the fit before its first round, from each column's sum of squares, (p,)."""
        return ByColumns(np.sqrt(_inverse(column_squares, kept)))

    def block(self, scaled: Array, gaps: Array | None) -> ColumnTotals:
        """Return the share of some scaled rows, (rows, p), in the next scales."""
        squares = scaled * scaled
        radii = squares.sum(axis=1)
        away, lacking = radii > 0, np.zeros(len(self.factors), int)
        if gaps is not None:
            seen = np.count_nonzero(~gaps & (self.factors > 0), axis=1)
            radii *= np.count_nonzero(self.factors) / np.maximum(seen, 1)
            lacking = np.count_nonzero(gaps[away], axis=0)
        log_sum = float(np.log(radii[away]).sum())
        return ColumnTotals(_inverse(radii, away) @ squares, log_sum, int(away.sum()), lacking)

    def advance(self, total: ColumnTotals) -> "ByColumns":
        """Return the fit after one more round, given the sum of `block` over all rows."""
        shares, log_sum, n_away, lacking = total
        shares = shares * (n_away / np.maximum(n_away - lacking, 1))
        kept = self.factors > 0
        if not kept.any() or n_away == 0:
            return replace(self, change=0.0)
        change = float(np.ptp(np.log(shares[kept])))
        step = np.ones(len(kept)) if change <= TOLERANCE else _inverse(shares, kept)
        step *= kept.sum() / np.exp(log_sum / n_away) / np.mean(step[kept])
        factors = self.factors * np.sqrt(step)
        return self.moved(change, factors=factors)


def _inverse(values: Array, where: Array) -> Array:
    inverse: Array = np.divide(1.0, values, out=np.zeros(len(values)), where=where)
    return inverse


def _varies(x: Array, used: Array, gaps: Array | None) -> Array:
    """Return whether each column of (rows, features) has two values among the ``used`` rows."""
    if len(used) == 0:
        return np.zeros(x.shape[1], bool)
    varies: Array = x[used[0]] != x[used[-1]]
    if gaps is not None:
        own, seen = x[used], ~gaps[used]
        lowest = own.min(0, where=seen, initial=np.inf)
        return np.asarray(lowest < own.max(0, where=seen, initial=-np.inf))
    doubt = np.flatnonzero(~varies)
    if len(doubt):
        varies[doubt] = np.any(x[np.ix_(used, doubt)] != x[used[0], doubt], axis=0)
    return varies
