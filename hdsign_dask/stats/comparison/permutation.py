"""P-values from relabelling: U stays as it is, and z is computed anew for each labelling."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Literal

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.design import Layout
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.outcome import Method
from hdsign_dask.stats.pvalues.calibration import RELIABLE_HITS, Judgement
from hdsign_dask.stats.pvalues.flips import sequential_pvalue

Draws = Literal["all", "own", "shared"]

ALWAYS_LISTED = 20_000
"""Up to this many labellings, or ``n_resamples``, all are taken."""

LISTED_FOR_TAILS = 2**18
"""Up to this many, all are taken where too few random ones reach the observed z."""

_TIE = 1e-9


def first_draws(layout: Layout, options: Options) -> Draws:
    return "all" if layout.labellings.can_list(max(ALWAYS_LISTED, options.n_resamples)) else "own"


def contrasts(
    layout: Layout, scales: Array, basis: Array, draws: Draws, options: Options
) -> Iterator[Array]:
    """The basis c of each labelling, in batches of (k, n, labellings)."""
    positions = layout.positions if draws == "shared" else np.arange(len(layout))
    labellings = layout.labellings
    drawn = labellings.drawn(options.seed, options.n_resamples, positions)
    for batch in labellings.listed() if draws == "all" else drawn:
        batch *= (scales / scales.max())[:, None]
        least = 1e-20 * np.einsum("kib,kib->kb", batch, batch)
        batch -= basis @ (basis.T @ batch)
        for at, column in enumerate(batch):
            for earlier in batch[:at]:
                column -= earlier * _products(earlier, column)
            squares = _products(column, column)
            column /= np.sqrt(np.where(squares > least[at], squares, np.inf))
        yield batch


def tile_sums(centred: Array, squared: Array, left: Array, right: Array) -> Array:
    """ΣA and Σ A_ij² over a tile of U and its square, for the contrasts of its rows and columns."""
    sums = np.zeros((2, left.shape[2]))
    for a, b in itertools.combinations_with_replacement(range(len(left)), 2):
        across = right[a] * right[b]
        down = across if left is right else left[a] * left[b]
        sums[1] += _products(down, squared @ across) * (1 if a == b else 2)
        if a == b:
            sums[0] += _products(left[a], centred @ right[a])
    return sums


def scores(sums: Array) -> Array:
    """z; 0 for a labelling that the covariates explain."""
    z: Array = sums[0] / np.sqrt(np.where(sums[1] > 0, 2 * sums[1], np.inf))
    return z


def judge(
    layout: Layout, z: float, scores_of: Callable[[Draws], Iterable[Array]], options: Options
) -> Judgement:
    threshold, hits = z - _TIE * max(abs(z), 1.0), 0
    draws = first_draws(layout, options)
    if draws == "own":
        pvalue, hits = sequential_pvalue(scores_of(draws), threshold, options.n_resamples)
        draws = (
            "all"
            if hits < RELIABLE_HITS and layout.labellings.can_list(LISTED_FOR_TAILS)
            else "own"
        )
    if draws == "all":
        hits = sum(int(np.count_nonzero(batch >= threshold)) for batch in scores_of(draws))
        pvalue = hits / layout.labellings.count
    shared = np.concatenate(list(scores_of("shared"))) if options.shared_flips else None
    return Judgement((pvalue, Method.PERMUTATION, hits == 0), threshold, shared)


def _products(first: Array, second: Array) -> Array:
    products: Array = np.einsum("ib,ib->b", first, second)
    return products
