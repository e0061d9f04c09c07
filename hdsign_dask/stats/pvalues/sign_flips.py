"""The resampler that flips the samples' signs, by the method that suits their number.

This is the table under "P-values" in docs/method.md.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues import flips, spectrum
from hdsign_dask.stats.pvalues.resampler import RELIABLE_HITS, Draws, Pairs, Tile
from hdsign_dask.stats.pvalues.saddlepoint import saddlepoint_pvalue
from hdsign_dask.stats.results import SMALLEST_PVALUE, Method, PValue

ENUMERATION_LIMIT = 20
"""Up to this many samples, the dense test takes all sign patterns."""

RESAMPLING_LIMIT = 256
"""Up to this many samples, ``auto`` always flips, and every route keeps the whole pair matrix."""

SECOND_LOOK_LIMIT = 600
"""Up to this many samples, ``auto`` flips after all where the saddlepoint would be rough.

That is far in the tail, and where few samples carry the weight. Its few MB are not planned.
"""

_ROUGH_BELOW, FEW_EFFECTIVE = 1e-3, 100
_LISTED_FOR_FEATURES = 15
_MOST_ADDED_EXACTLY = 1024
_MOST_TABLED, _MOST_TABLED_FLIPS = 128, 20_000


def may_look_again(n: int, options: Options) -> bool:
    """Return whether flips of the whole pair matrix may replace a saddlepoint's p-value."""
    return options.calibration == "auto" and RESAMPLING_LIMIT < n <= SECOND_LOOK_LIMIT


@dataclass(frozen=True)
class SignFlips:
    """The `Resampler` that gives each sample a sign ε, and the dense statistic the value εᵀAε."""

    positions: Array
    """The place in the cohort of each sample, (n,). Samples at ``mu`` are left out."""
    options: Options
    lost: Array | None = None
    """For the scores of a comparison, the columns c∘Q over √k: |P(ε∘c)|² / k = 1 - |lostᵀε|²."""

    @property
    def needs_matrix(self) -> bool:
        """Whether the p-value is always taken from the whole pair matrix."""
        return len(self.positions) <= RESAMPLING_LIMIT

    @property
    def may_need_matrix(self) -> bool:
        """Whether a route must keep enough to build the whole pair matrix."""
        return self.needs_matrix or may_look_again(len(self.positions), self.options)

    @property
    def needs_spectrum(self) -> bool:
        """Whether a route without the whole matrix must find its eigenvalues."""
        return self.options.may_need_spectrum and not self.needs_matrix

    @property
    def streams(self) -> dict[Draws, Array]:
        """The flips that a route without the whole matrix must apply, with each sample's place."""
        streams: dict[Draws, Array] = {}
        if self.options.calibration == "flip" and not self.needs_matrix:
            streams["own"] = np.arange(len(self.positions))
        if self.options.shared_draws and not self.needs_matrix:
            streams["shared"] = self.positions
        return streams

    def tile_totals(self, tile: Tile) -> dict[Draws, Array]:
        """Return one tile's share of εᵀAε, (n_resamples,), for each of the `streams`."""
        seed, count = self.options.seed, self.options.n_resamples
        return {
            name: flips.tile_totals(tile.values, seed, count, at[tile.rows], at[tile.columns])
            for name, at in self.streams.items()
        }

    def pvalue(self, pairs: Pairs) -> PValue:
        """Return the share of the sign patterns with εᵀAε ≥ ΣA."""
        options = self.options
        pairs = pairs.made_whole() if self.needs_matrix else pairs
        pvalue = PValue() if options.calibration == "normal" else self._calibrated(pairs)
        if not options.shared_draws:
            return pvalue
        if pairs.matrix is None:
            totals = pairs.drawn["shared"]
        else:
            drawn = options.seed, options.n_resamples, self.positions
            totals = flips.tile_totals(pairs.matrix, *drawn, self.positions)
        deviation = (2 * pairs.squares) ** 0.5 if pairs.squares > 0 else np.inf
        return pvalue._replace(score=pairs.total / deviation, shared=totals / deviation)

    def _calibrated(self, pairs: Pairs) -> PValue:
        """Return the p-value by flips or by the saddlepoint, whichever the options and n ask."""
        n, calibration = len(self.positions), self.options.calibration
        if pairs.squares <= 0:
            return PValue(1.0, Method.EXACT)
        again = may_look_again(n, self.options)
        if calibration == "flip" or (calibration == "auto" and self.needs_matrix):
            pvalue = self._flipped(pairs)
        elif again and pairs.effective_samples < FEW_EFFECTIVE:
            pvalue = self._flipped(pairs.made_whole())
        else:
            pvalue = _by_saddlepoint(pairs)
            if again and pvalue.value < _ROUGH_BELOW:
                pvalue = self._flipped(pairs.made_whole())
        value = min(max(pvalue.value, 2.0 ** (1 - n), SMALLEST_PVALUE), 1.0)
        return PValue(value, pvalue.method, pvalue.upper_bound)

    def _flipped(self, pairs: Pairs) -> PValue:
        """Return the p-value over all patterns, over random ones, or by a method for tails."""
        options, matrix, tie = self.options, pairs.matrix, flips.TIE * pairs.squares**0.5
        threshold, count = pairs.total - tie, options.n_resamples
        auto = options.calibration == "auto"
        if matrix is None:
            value, hits = flips.sequential_pvalue([pairs.drawn["own"]], threshold, count)
            return PValue(value, Method.FLIP, hits == 0)
        if len(matrix) <= ENUMERATION_LIMIT:
            return PValue(flips.exact_pvalue(matrix, threshold), Method.EXACT)
        random_pvalue = flips.random_pvalue
        # Tables give the same p-value sooner, but do not repay the import of Numba on their own.
        if "numba" in sys.modules and len(matrix) <= _MOST_TABLED and count <= _MOST_TABLED_FLIPS:
            from hdsign_dask.stats.pvalues.table_flips import random_pvalue
        value, hits = random_pvalue(matrix, threshold, options.seed, count, RELIABLE_HITS * auto)
        if hits >= RELIABLE_HITS or not (auto or self.needs_matrix):
            return PValue(value, Method.FLIP, hits == 0)

        # These import Numba, which is slow, and most tests never come here.
        from hdsign_dask.stats.pvalues.annealing import annealed_pvalue
        from hdsign_dask.stats.pvalues.splitting import splitting_pvalue

        if auto and (annealed := annealed_pvalue(matrix, options.seed)) is not None:
            return PValue(annealed, Method.ANNEALING)
        value, is_bound = splitting_pvalue(matrix, threshold, tie, options.seed)
        return PValue(value, Method.SPLITTING, is_bound)

    def batches(self, shared: bool = False) -> Iterator[Array]:
        """Yield sign patterns in batches of (1, n, patterns)."""
        n, options = len(self.positions), self.options
        if self.listed and not shared:  # ε and -ε give the same squares.
            yield flips.patterns(n)[: 2 ** max(n - 1, 0)].T[None]
            return
        places = self.positions if shared else np.arange(n)
        yield from (one[None] for one in flips.batches(options.seed, options.n_resamples, places))

    def lengths(self, batch: Array) -> Array | float:
        """Return |P(ε∘c)| / √k for each pattern of a batch, which is 1 without a design."""
        if self.lost is None:
            return 1.0
        lengths: Array = np.sqrt(np.maximum(1 - np.sum((self.lost.T @ batch[0]) ** 2, 0), 1e-12))
        return lengths

    @cached_property
    def typical_length(self) -> float:
        """The root mean square of `lengths` over all patterns."""
        return 1.0 if self.lost is None else float(np.sqrt(1 - np.vdot(self.lost, self.lost)))

    @property
    def observed(self) -> Array:
        return np.ones((1, len(self.positions), 1))

    @property
    def listed(self) -> bool:
        return len(self.positions) <= _LISTED_FOR_FEATURES

    @property
    def method(self) -> Method:
        return Method.EXACT if self.listed else Method.FLIP

    @property
    def unit(self) -> float | None:
        n = max(len(self.positions), 1)
        return None if n > _MOST_ADDED_EXACTLY else 2.0**22 / (n**0.5 if self.lost is None else 1)


def _by_saddlepoint(pairs: Pairs) -> PValue:
    law = pairs.spectrum
    if law is None:
        assert pairs.matrix is not None
        law = spectrum.of_pairs(pairs.matrix, pairs.squares)
    value = saddlepoint_pvalue(law, pairs.total)
    return PValue(value, Method.SADDLEPOINT, value < SMALLEST_PVALUE)
