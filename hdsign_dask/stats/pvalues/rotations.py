"""The resampler that turns the tested columns at random among the residuals.

If the whitened samples are independent normal vectors with one covariance, every such direction is
as likely as the observed one. This is "Very few samples: rotation" in docs/method.md. The residuals
have d = n - q dimensions.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from hdsign_dask.stats import Array
from hdsign_dask.stats.labellings import BATCH
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.flips import sequential_pvalue
from hdsign_dask.stats.pvalues.relabelling import orthonormal_residuals
from hdsign_dask.stats.pvalues.resampler import RELIABLE_HITS
from hdsign_dask.stats.results import SMALLEST_PVALUE, Method, PValue

_ROUNDING = 1e-12
_DRAWS_A_ROUND, _BEST_DRAWS, _MOST_ROUNDS, _FINAL_DRAWS = 1000, 100, 60, 4000


@dataclass(frozen=True)
class Rotations:
    """The `Drawer` whose draws are k random orthonormal columns that are orthogonal to Q."""

    positions: Array
    """The place in the cohort of each sample, (n,)."""
    basis: Array
    """Q, (n, q)."""
    contrasts: Array
    """c as observed, (n, k)."""
    options: Options
    method = Method.ROTATION
    listed = False
    unit = None

    @property
    def observed(self) -> Array:
        return self.contrasts.T[:, :, None]

    @property
    def freedom(self) -> int:
        """d."""
        return int(len(self.basis) - self.basis.shape[1])

    def batches(self, shared: bool = False) -> Iterator[Array]:
        """Yield c under random rotations, in batches of (k, n, rotations)."""
        (n, k), count = self.contrasts.shape, self.options.n_resamples
        places = self.positions if shared else np.arange(n)
        for number, start in enumerate(range(0, count, BATCH)):
            rng = np.random.default_rng([self.options.seed, number, 2])
            batch = rng.standard_normal((places[-1] + 1, k, BATCH))[places, :, : count - start]
            yield orthonormal_residuals(np.ascontiguousarray(batch.swapaxes(0, 1)), self.basis)

    def lengths(self, batch: Array) -> float:
        """Return 1, since each draw is orthonormal."""
        return 1.0

    def of_one_feature(self, share: float) -> PValue:
        """Return the p-value of the t test, given the ``share`` of |y|² that c explains."""
        left = np.clip(1 - share, _ROUNDING, 1.0)
        return _bounded(float(betainc((self.freedom - 1) / 2, 0.5, left)))

    def pvalues(self, grams: Array) -> list[PValue]:
        """Return the dense p-value of each M, (tests, n, n). Its statistic is the trace of cᵀMc."""
        (n, k), d = self.contrasts.shape, self.freedom
        traces = np.einsum("tii->t", grams)
        grams = grams / np.where(traces > 0, traces, np.inf)[:, None, None]
        values = np.ascontiguousarray(np.linalg.eigvalsh(grams)[:, n - d :][:, ::-1])
        observed = np.einsum("ik,tik->t", self.contrasts, grams @ self.contrasts)
        if k == 1:
            from hdsign_dask.stats.pvalues.chi_square_ratio import mean_tails  # This imports Numba.

            found = list(map(_bounded, mean_tails(values, observed, _ROUNDING).tolist()))
        else:
            found = self._of_several_columns(values, observed)
        if not self.options.shared_draws:
            return found
        variances = 2 * k * (d - k) / ((d - 1) * (d + 2)) * values.var(axis=1)
        deviations = np.sqrt(np.where(variances > _ROUNDING**2, variances, np.inf))
        drawn = np.hstack(
            [sum(np.einsum("ib,tib->tb", c, grams @ c) for c in one) for one in self.batches(True)]
        )
        scores = np.column_stack([observed, drawn]) - k * values.mean(axis=1, keepdims=True)
        scores /= deviations[:, None]
        each = zip(found, scores, strict=True)
        return [one._replace(score=own[0] - 1e-9, shared=own[1:]) for one, own in each]

    def _of_several_columns(self, values: Array, observed: Array) -> list[PValue]:
        """Return the p-values from random rotations, given the falling eigenvalues, (tests, d)."""
        d, k, options = self.freedom, self.contrasts.shape[1], self.options
        alone = Rotations(np.arange(d), np.zeros((d, 0)), np.eye(d, k), options)
        shares, found = np.hstack([np.sum(one**2, axis=0) for one in alone.batches()]), []
        for own, threshold in zip(values, observed - _ROUNDING, strict=True):
            value, hits = sequential_pvalue([own @ shares], threshold, options.n_resamples)
            few = hits < RELIABLE_HITS
            found.append(far_tail(own, threshold, k, options.seed) if few else _bounded(value))
        return found


def _bounded(value: float) -> PValue:
    return PValue(min(max(value, SMALLEST_PVALUE), 1.0), Method.ROTATION, value < SMALLEST_PVALUE)


def far_tail(values: Array, threshold: float, k: int, seed: int) -> PValue:
    """Return the chance that k random orthonormal columns u have Σ uᵀ diag(λ) u ≥ ``threshold``.

    The λ are the falling ``values``, (d,). It is importance sampling: the columns are drawn with
    more spread along the leading axes, and weighted back to the uniform law. Each round fits those
    spreads to the best draws of the round before, which is the cross-entropy method.
    """
    d = len(values)
    for_rounds, final = _normal_columns(seed, d, k)
    # Later axes share their spreads in ever longer runs, so that few draws can estimate them.
    runs = np.unique(
        np.minimum(np.arange(d), 2 * k + np.log2(np.arange(d) + 1).astype(int)), return_inverse=True
    )[1]
    variances, level = np.ones(d), -np.inf
    for _ in range(_MOST_ROUNDS):
        columns, totals, logs = _weighted_draws(for_rounds, variances, values)
        level = min(np.partition(totals, -_BEST_DRAWS)[-_BEST_DRAWS], threshold)
        columns, logs = columns[:, :, totals >= level], logs[totals >= level]
        weights = np.exp(logs - logs.max())
        for _ in range(3):  # These are steps of Tyler's estimate of scatter.
            variances = variances * (_spans(columns / np.sqrt(variances)[:, None])[0] @ weights)
            variances = (np.bincount(runs, variances) / np.bincount(runs))[runs]
            variances = np.maximum(variances / variances.max(), _ROUNDING)
        if level == threshold:
            break
    _, totals, logs = _weighted_draws(final, variances, values)
    level = min(level, totals.max())
    found = _bounded(float(np.exp(logs[totals >= level]).sum() / _FINAL_DRAWS))
    return found._replace(upper_bound=found.upper_bound or level < threshold)


class _NormalColumns(NamedTuple):
    columns: Array
    """(k, d, draws)."""
    log_determinants: Array
    """Of each draw's Gram matrix, (draws,)."""


@lru_cache(maxsize=1)
def _normal_columns(seed: int, d: int, k: int) -> list[_NormalColumns]:
    """Return the draws for the rounds, and fresh ones for the estimate. All tests share them."""
    rng = np.random.default_rng([seed, 3])
    drawn = (rng.standard_normal((k, d, count)) for count in (_DRAWS_A_ROUND, _FINAL_DRAWS))
    return [_NormalColumns(columns, _spans(columns)[1]) for columns in drawn]


def _weighted_draws(
    normal: _NormalColumns, variances: Array, values: Array
) -> tuple[Array, Array, Array]:
    """Return columns with these variances, their statistics, and the logs of their weights.

    The span of such columns has the matrix angular central Gaussian law, whose density is known.
    """
    columns = normal.columns * np.sqrt(variances)[:, None]
    shares, log_determinants = _spans(columns)
    ratios = normal.log_determinants - log_determinants
    logs = (len(columns) * np.log(variances).sum() + len(values) * ratios) / 2
    return columns, values @ shares, logs


def _spans(columns: Array) -> tuple[Array, Array]:
    """Return the diagonal of the projection on each draw's ``columns``, (k, d, draws).

    It has the shape (d, draws). With it comes the log-determinant of each draw's Gram matrix. This
    is Gram and Schmidt's method, on all draws at once.
    """
    axes: list[Array] = []
    shares, log_determinants = np.zeros(columns.shape[1:]), np.zeros(columns.shape[2])
    for column in columns:
        for axis in axes:
            column = column - axis * np.einsum("ib,ib->b", axis, column)
        squares = np.einsum("ib,ib->b", column, column)
        axes.append(column / np.sqrt(squares))
        shares += axes[-1] ** 2
        log_determinants += np.log(squares)
    return shares, log_determinants
