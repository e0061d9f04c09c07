"""Put what the alternatives found into the records of the dense test."""

from collections.abc import Sequence
from typing import get_args

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.features.sparse import Found
from hdsign_dask.stats.options import Alternative, Options
from hdsign_dask.stats.outcome import Method, Status, Verdicts, blank
from hdsign_dask.stats.pvalues.calibration import SMALLEST_PVALUE
from hdsign_dask.stats.pvalues.verdicts import combine_weights, simes

_OWN = (
    *("statistic", "variance", "z", "pvalue", "pvalue_normal", "method", "upper_bound"),
    *("score", "smallest_pvalue"),
)


def records(found: Sequence[Found], smallest: float, options: Options) -> Verdicts:
    """Of one test and one alternative, for each plain weight."""
    outcomes = blank((1, len(found)))
    for outcome, one in zip(outcomes[0], found, strict=True):
        normal = max(one.pvalue_normal, SMALLEST_PVALUE)
        pvalue, method, bound = one.pvalue or (normal, Method.NORMAL, one.pvalue_normal < normal)
        if pvalue < smallest:
            pvalue, bound = smallest, False
        values = one.statistic, np.nan, one.z, pvalue, normal, method, bound, one.score, smallest
        for name, value in zip(_OWN, values, strict=True):
            outcome[name] = value
    return Verdicts(
        outcomes, np.array([[f.shared for f in found]]) if options.shared_flips else None
    )


def combined(dense: Array, others: Array, options: Options) -> Array:
    """(tests, labels), from (tests, weights) and (tests, `Options.others`, weights)."""
    candidates = [dense] * (options.alternative == "any")
    made = ~np.isnan(dense["statistic"])
    for at, alternative in enumerate(options.others):
        outcomes = dense.copy()
        for name in _OWN:
            outcomes[name][made] = others[:, at][name][made]
        outcomes["status"][made] = Status.OK
        outcomes["alternative"] = get_args(Alternative).index(alternative)
        candidates.append(outcomes)
    best = simes(np.stack(candidates, axis=-1).reshape(dense.size, -1)).reshape(dense.shape)
    best["winner"] = 0
    return combine_weights(Verdicts(best, None), options).outcomes
