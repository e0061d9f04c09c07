"""The small results that tasks hand in, and the table they end in."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hdsign_dask.engine.planning.problem import Job
from hdsign_dask.stats import Array
from hdsign_dask.stats.outcome import Verdicts, blank
from hdsign_dask.stats.pvalues.adjust import Exceedances

Family = tuple[int, int, int]
"""A cell, a group and a weight."""


class Findings(NamedTuple):
    jobs: Array
    """(tests, 3), as in `Job`."""
    outcomes: Array
    exceedances: dict[Family, Exceedances]

    @staticmethod
    def of(jobs: Sequence[Job], verdicts: Verdicts) -> "Findings":
        places, found = np.array(jobs), {}
        if verdicts.flipped is not None:
            for cell, group in {job[:2] for job in jobs}:
                own = (places[:, 0] == cell) & (places[:, 1] == group)
                for weight, scores in enumerate(verdicts.outcomes["score"][own].T):
                    found[cell, group, weight] = Exceedances.of(
                        scores, verdicts.flipped[own, weight]
                    )
        return Findings(places, verdicts.outcomes, found)

    @staticmethod
    def by_job(verdicts: dict[Job, Verdicts]) -> "Findings":
        return merge(*(Findings.of([job], one) for job, one in verdicts.items()))

    def table(self, shape: tuple[int, ...]) -> Array:
        """Outcomes as (cells, groups, subsets, weights)."""
        table = blank(shape)
        table[tuple(self.jobs.T)] = self.outcomes
        return table


def merge(*parts: Findings) -> Findings:
    by_family = defaultdict(list)
    for part in parts:
        for family, found in part.exceedances.items():
            by_family[family].append(found)
    return Findings(
        np.concatenate([part.jobs for part in parts]),
        np.concatenate([part.outcomes for part in parts]),
        {f: Exceedances.union(all_) if len(all_) > 1 else all_[0] for f, all_ in by_family.items()},
    )
