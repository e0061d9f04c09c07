"""Permutation where values are missing: s and the e_f stay, and the c_f follow each labelling.

The exact Σ A_ij² of each labelling would cost n² operations a feature. So ΣA is divided by the
features' own variances, as if they were independent. That allows for unequal scatter as z does, and
takes only matrix products that add up over blocks of features.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.comparison.feature_fits import FeatureSums, FittedValues, panel_entries
from hdsign_dask.stats.comparison.gaps import Weighted, WeightedStep
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.gram_schmidt import orthonormalisers
from hdsign_dask.stats.model import ColumnStep, Step
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.flips import enough_hits
from hdsign_dask.stats.pvalues.relabelling import Relabellings
from hdsign_dask.stats.pvalues.resampler import Draws, Pairs
from hdsign_dask.stats.results import PValue
from hdsign_dask.stats.values import Values

STEPS = 2
"""The first step takes a few random labellings, which decide most null tests."""

_FIRST_BATCHES = 4
_PANEL = 2**16


def relabellings(matrices: DesignMatrices, scales: Array, options: Options) -> Relabellings:
    """Return the labellings of the design as it is without gaps, under the whitening s."""
    q, axes = matrices.basis.shape[1], np.linalg.qr(scales[:, None] * matrices.columns)[0]
    return Relabellings(matrices, scales, axes[:, :q], axes[:, q:], options)


def relabelled(fitted: FittedValues, batch: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each feature's |c_fᵀe_f|², and its terms i = j, under runs of a batch's labellings.

    ``batch``, (k, n, labellings), has the tested columns, and c_f is a basis of their residuals on
    Q_f over the feature's own samples. Both results are (p, labellings).
    """
    (n, q, p), k, own = fitted.basis.shape, len(batch), fitted.own_squares
    plain, weighted = fitted.basis.reshape(n, -1), (fitted.basis * own[:, None]).reshape(n, -1)
    within = np.einsum("iaf,ibf->abf", fitted.basis, weighted.reshape(n, q, p))
    step = max(1, _PANEL // (p * q * k))
    for start in range(0, batch.shape[2], step):
        columns = batch[:, :, start : start + step]
        along = (plain.T @ columns).reshape(k, q, p, -1)
        pull = (weighted.T @ columns).reshape(along.shape)
        pull -= np.einsum("abf,kbfl->kafl", within / 2, along)
        grams, spreads = np.empty((2, k, k, p, columns.shape[2]))
        for a, b in itertools.combinations_with_replacement(range(k), 2):
            products = columns[a] * columns[b]
            grams[a, b] = grams[b, a] = fitted.seen.T @ products - _over_q(along[a], along[b])
            fitted_part = _over_q(along[a], pull[b]) + _over_q(pull[a], along[b])
            spreads[a, b] = spreads[b, a] = own.T @ products - fitted_part
        turns = orthonormalisers(grams.reshape(k, k, -1), floor=1e-10).reshape(grams.shape)
        inverse = np.einsum("acfl,bcfl->abfl", turns, turns)
        scores = fitted.residuals.T @ columns
        totals = np.einsum("afl,abfl,bfl->fl", scores, inverse, scores)
        yield totals, np.einsum("abfl,abfl->fl", inverse, spreads)


def _over_q(first: Array, second: Array) -> Array:
    products: Array = np.einsum("afl,afl->fl", first, second)
    return products


Drawn = dict[Draws | None, Array]
"""ΣA and the sum of the features' variances, (2, labellings). Those under None are as observed."""


@dataclass(frozen=True)
class LabellingStep(WeightedStep, ColumnStep[tuple[FeatureSums, ...], tuple[Drawn, ...]]):
    """Adds up the statistic under the first labellings, and if they do not decide, the rest."""

    then: Callable[[list[PValue]], Step]
    first: tuple[Drawn, ...] | None = None

    def panel_entries(self, p: int) -> int:
        return panel_entries(self.weighted.matrices)

    def block(self, values: Values, column_sums: tuple[FeatureSums, ...]) -> tuple[Drawn, ...]:
        each = zip(self.fitted(values, column_sums), self._resamplers(), strict=True)
        return tuple(
            {name: _sums(fitted, batches) for name, batches in self._batches(resampler).items()}
            for fitted, resampler in each
        )

    def advance(self, sums: tuple[Drawn, ...]) -> Step:
        resamplers, options = self._resamplers(), self.weighted.options
        if self.first is not None:
            each = zip(self.first, sums, strict=True)
            sums = tuple(old | {"own": np.hstack([old["own"], new["own"]])} for old, new in each)
        pvalues = []
        for resampler, drawn in zip(resamplers, sums, strict=True):
            total, squares = drawn[None][:, 0]
            random: dict[Draws, Array] = {name: one for name, one in drawn.items() if name}
            pvalues.append(resampler.pvalue(Pairs(total, squares or np.inf, drawn=random)))
        taken = 0 if resamplers[0].listed else sums[0]["own"].shape[1]
        enough = min(one.value for one in pvalues) * taken >= enough_hits(options.n_resamples) + 1
        if 0 < taken < options.n_resamples and not enough:
            return replace(self, first=sums)
        return self.then([_in_common_unit(one) for one in pvalues])

    def _resamplers(self) -> list[Relabellings]:
        matrices, options = self.weighted.matrices, self.weighted.options
        return [relabellings(matrices, s, options) for s in self.weighted.scales]

    def _batches(self, resampler: Relabellings) -> dict[Draws | None, Iterator[Array]]:
        if self.first is not None:
            return {"own": itertools.islice(resampler.batches(), _FIRST_BATCHES, None)}
        batches: dict[Draws | None, Iterator[Array]] = {None: iter([resampler.observed])}
        if resampler.listed:
            batches["all"] = resampler.batches()
        else:
            batches["own"] = itertools.islice(resampler.batches(), _FIRST_BATCHES)
        if self.weighted.options.shared_draws:
            batches["shared"] = resampler.batches(shared=True)
        return batches


def _sums(fitted: FittedValues, batches: Iterator[Array]) -> Array:
    parts = (one for batch in batches for one in relabelled(fitted, batch))
    return np.hstack([[np.sum(t - own, axis=0), np.sum(own * own, axis=0)] for t, own in parts])


def _in_common_unit(pvalue: PValue) -> PValue:
    """Return the p-value with scores of variance 1, which correlated features would exceed."""
    if pvalue.shared is None:
        return pvalue
    unit = float(np.sqrt(np.mean(pvalue.shared**2))) or 1.0
    return pvalue._replace(score=pvalue.score / unit, shared=pvalue.shared / unit)


def start(weighted: Weighted, then: Callable[[list[PValue]], Step]) -> Step:
    """Return the first step towards each weight's p-value, which is then handed to ``then``."""
    return LabellingStep(weighted, then)
