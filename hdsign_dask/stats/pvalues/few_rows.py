"""Permutation p-values for data in which only a few rows are not zero.

A labelling need only deal labels to those rows, so it costs the same at any n. Each feature f has
the score S_f = Σ_i d_if c_i, where c_i is the row of the tested columns that row i is dealt.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hdsign_dask.stats import Array
from hdsign_dask.stats.compiling import compiled
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.flips import BATCH, sequential_pvalue
from hdsign_dask.stats.pvalues.resampler import RELIABLE_HITS
from hdsign_dask.stats.pvalues.splitting import climb
from hdsign_dask.stats.results import Method, PValue
from hdsign_dask.stats.weights import effective_samples

FLOOR = 1e-12
"""Splitting stops here, and the p-value is reported as an upper bound."""

_MOST_MOVES, _MOST_LABELS_HELD = 20_000, 10_000_000


class Deal(NamedTuple):
    """The m rows that are not zero, in the order of their strata, and the labels to deal."""

    starts: Array
    """With ``columns`` and ``values``, this is the rows' matrix in compressed form."""
    columns: Array
    values: Array
    n_columns: int
    labels: Array
    """The tested columns of all n samples, (n, k), in the order of their strata."""
    spans: Array
    """For each row, (m, 3): its stratum's start and end among the labels, and its own slot."""
    largest: bool
    """Whether the statistic is the largest |S_f|², and not their sum."""


def permutation_pvalue(
    table: sparse.csr_array, contrasts: Array, strata: Array, largest: bool, options: Options
) -> PValue:
    """Return the share of labellings within ``strata``, (n,), that reach the observed statistic.

    ``table`` is (n, features), and ``contrasts``, (n, k), are the residuals of the tested columns.
    """
    rows = np.flatnonzero(np.diff(table.indptr))
    rows, order = rows[np.argsort(strata[rows], kind="stable")], np.argsort(strata, kind="stable")
    low, high = (np.searchsorted(strata[order], strata[rows], side) for side in ("left", "right"))
    slots = low + np.arange(len(rows)) - np.searchsorted(strata[rows], strata[rows])
    own, spans = table[rows], np.column_stack([low, high, slots])
    matrix = own.indptr.astype(np.int64), own.indices.astype(np.int64), own.data
    deal = Deal(*matrix, table.shape[1], np.ascontiguousarray(contrasts[order]), spans, largest)
    squares = np.sum((table.T @ contrasts) ** 2, axis=1)
    observed = float(squares.max() if largest else squares.sum())
    tie, count = 1e-9 * observed + 1e-24, options.n_resamples
    rng = np.random.default_rng([options.seed, 2**32 - 3])
    drawn = (_draw(deal, min(BATCH, count - at), rng)[1] for at in range(0, count, BATCH))
    value, hits = sequential_pvalue(drawn, observed - tie, count, RELIABLE_HITS)
    if hits >= RELIABLE_HITS:
        return PValue(value, Method.PERMUTATION)

    picks, values = _draw(deal, int(np.clip(_MOST_LABELS_HELD // len(rows), 100, 1000)), rng)
    # Where one group is small, most moves exchange two labels of the other, and change nothing.
    rarity = len(contrasts) / float(effective_samples(np.sum(contrasts**2, axis=1)))
    moves = int(min(len(rows) * max(rarity, 2), _MOST_MOVES))

    def mix(parents: Array, level: float) -> Array:
        picks[:] = picks[parents]
        return _wander(deal, picks, level, moves, rng)

    value, is_bound = climb(values, mix, observed - tie, tie, FLOOR, rng)
    return PValue(max(value, FLOOR), Method.SPLITTING, is_bound or value < FLOOR)


@compiled
def _add_row(deal: Deal, scores: Array, row: int, new: int, old: int) -> float:
    """Give a row the label ``new`` for ``old``, which may be -1. Return the gain in Σ |S_f|²."""
    gain = 0.0
    for a in range(deal.labels.shape[1]):
        change = deal.labels[new, a] - (deal.labels[old, a] if old >= 0 else 0.0)
        for at in range(deal.starts[row], deal.starts[row + 1]):
            step = change * deal.values[at]
            gain += step * (2 * scores[deal.columns[at], a] + step)
            scores[deal.columns[at], a] += step
    return gain


@compiled
def _statistic(scores: Array, largest: bool) -> float:
    total = 0.0
    for f in range(len(scores)):
        own = 0.0
        for a in range(scores.shape[1]):
            own += scores[f, a] ** 2
        total = max(total, own) if largest else total + own
    return total


@compiled
def _draw(deal: Deal, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return each row's label in ``count`` labellings, (count, m), and their statistics."""
    picks, values = np.empty((count, len(deal.spans)), np.int32), np.empty(count)
    deck, scores = np.arange(len(deal.labels)), np.empty((deal.n_columns, deal.labels.shape[1]))
    starts, columns, entries, _, labels, spans, _ = deal  # A call for each row would cost more.
    for draw in range(count):
        scores[:] = 0.0
        for row in range(len(spans)):  # These are the first steps of a Fisher-Yates shuffle.
            slot = spans[row, 2]
            other = slot + int(rng.random() * (spans[row, 1] - slot))
            deck[slot], deck[other] = deck[other], deck[slot]
            picks[draw, row] = label = deck[slot]
            for at in range(starts[row], starts[row + 1]):
                for a in range(labels.shape[1]):
                    scores[columns[at], a] += labels[label, a] * entries[at]
        values[draw] = _statistic(scores, deal.largest)
    return picks, values


@compiled
def _wander(deal: Deal, picks: Array, level: float, moves: int, rng: np.random.Generator) -> Array:
    """Exchange labels within each labelling of ``picks`` while it stays above the level.

    A move gives a random row a random label of its stratum. It returns the labellings' values.
    """
    holders, values = np.full(len(deal.labels), -1), np.empty(len(picks))
    scores = np.empty((deal.n_columns, deal.labels.shape[1]))
    for draw in range(len(picks)):
        own, scores[:] = picks[draw], 0.0
        for row in range(len(own)):
            holders[own[row]] = row
            _add_row(deal, scores, row, own[row], -1)
        value = _statistic(scores, deal.largest)
        for _ in range(moves):
            spot = rng.random() * len(own)
            row = int(spot)
            low, high = deal.spans[row, 0], deal.spans[row, 1]
            old, new = own[row], low + int((spot - row) * (high - low))
            other, changes = holders[new], False
            for a in range(deal.labels.shape[1]):
                changes |= abs(deal.labels[new, a] - deal.labels[old, a]) > 1e-15
            if changes:
                moved = value + _add_row(deal, scores, row, new, old)
                moved += _add_row(deal, scores, other, old, new) if other >= 0 else 0.0
                moved = _statistic(scores, True) if deal.largest else moved
                if moved <= level:
                    _add_row(deal, scores, row, old, new)
                    if other >= 0:
                        _add_row(deal, scores, other, new, old)
                    continue
                value = moved
            own[row], holders[old], holders[new] = new, other, row
            if other >= 0:
                own[other] = old if other != row else new
        values[draw] = _statistic(scores, deal.largest)
        for row in range(len(own)):
            holders[own[row]] = -1
    return values
