"""The reducer over all features, whose `Background` a screen may need before it tests any set.

It gives the samples' radii. For a competitive screen it also gives the yardstick of the scores.
That takes two sweeps, since a score needs the median and the cap of all others. Those two come from
an even sample of the features, which the sweep for the radii keeps if it can.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Part
from hdsign_dask.engine.reducers import competitive, gram, per_feature, whole_columns
from hdsign_dask.engine.reducers.per_feature import Fitted
from hdsign_dask.engine.reducers.sweeper import Sweeper, Test
from hdsign_dask.stats import Array
from hdsign_dask.stats.background import Background
from hdsign_dask.stats.competitive import Scorer
from hdsign_dask.stats.diagonal import ByRows
from hdsign_dask.stats.partials import add_all
from hdsign_dask.stats.values import Values

MOST_FOR_GRAM = 2048
"""With up to this many samples, their Gram matrix may save the sweeps that the radii would take."""

_GOLDEN_RATIO = (5**0.5 - 1) / 2


def sampled_features(n: int, p: int) -> int:
    """Return about how many features give the median and the cap. Shape alone decides."""
    return min(p, int(np.clip(2**22 // n, 2048, 32768)))


def reduce(sweeper: Sweeper, share: float, from_gram: bool) -> Background:
    """Return each test's background. The ``share`` of the features is sampled."""
    if not sweeper.options.competitive:
        return sweeper.each(_with_radii, per_feature.fit_models(sweeper))
    if from_gram:
        scales = whole_columns.fit_scales(sweeper)
        first = sweeper.sweep(partial(_gram_and_sample, share), scales)
        fitted = per_feature.fit_from_grams(sweeper, sweeper.each(_gram, first), scales)
        known = sweeper.each(_with_radii, fitted)
        observed = sweeper.each(_observed_in_sample, known, first)
    else:
        known = sweeper.each(_with_radii, per_feature.fit_models(sweeper))
        observed = sweeper.sweep(partial(_observed, share), known)
    known = sweeper.each(_with_caps, known, observed)
    return sweeper.each(_completed, known, sweeper.sweep(_moments, known))


class FirstRead(NamedTuple):
    """The sums of the sweep for the radii. Those of blocks of columns add up."""

    gram: gram.Gram
    sample: list[Values]


def _sample(share: float, part: Part) -> list[Values]:
    """Return the part's sampled columns. Multiples of the golden ratio follow no grid."""
    chosen = np.asarray(part.columns)[part.positions() * _GOLDEN_RATIO % 1 < share]
    return list(competitive.values_of(part, chosen))


def _gram_and_sample(share: float, part: Part, scales: ByRows | None) -> FirstRead:
    return FirstRead(gram.block(part, scales), _sample(share, part))


def _gram(_test: Test, first: FirstRead) -> gram.Gram:
    return first.gram


def _with_radii(_test: Test, fitted: Fitted) -> Background:
    return Background(fitted.fit.radii, fitted.n_features)


def _observed_in(scorers: list[Scorer], sample: list[Values]) -> tuple[list[Array], ...]:
    return tuple(
        [one.observed for values in sample for one in scorer.features(values)] for scorer in scorers
    )


def _observed_in_sample(test: Test, known: Background, first: FirstRead) -> tuple[list[Array], ...]:
    return _observed_in(Scorer.all_of(known, test.rows, test.options), first.sample)


def _observed(share: float, part: Part, known: Background) -> tuple[list[Array], ...]:
    return _observed_in(Scorer.all_of(known, part.rows, part.options), _sample(share, part))


def _with_caps(test: Test, known: Background, observed: tuple[list[Array], ...]) -> Background:
    each = zip(Scorer.all_of(known, test.rows, test.options), observed, strict=True)
    yardsticks = (one.yardstick_of(np.hstack([np.zeros((4, 0)), *own])) for one, own in each)
    return known._replace(yardsticks=tuple(yardsticks))


def _moments(part: Part, known: Background) -> tuple[tuple[Array, Array], ...]:
    scorers = Scorer.all_of(known, part.rows, part.options)
    slabs = competitive.values_of(part, part.columns)
    return add_all(tuple(one.moments(values) for one in scorers) for values in slabs)


def _completed(test: Test, known: Background, sums: tuple[tuple[Array, Array], ...]) -> Background:
    each = zip(Scorer.all_of(known, test.rows, test.options), sums, strict=True)
    yardsticks = tuple(one.completed(moments, counts[1]) for one, (moments, counts) in each)
    return Background(known.radii, int(sums[0][1][0]) if sums else 0, yardsticks)
