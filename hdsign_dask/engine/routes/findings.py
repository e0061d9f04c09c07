"""The small results that tasks hand in, and the table they end in."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hdsign_dask.engine.kinds.features import Followed
from hdsign_dask.engine.planning.problem import Job
from hdsign_dask.stats import Array
from hdsign_dask.stats.features.verdicts import combined
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.outcome import Verdicts, blank
from hdsign_dask.stats.pvalues.adjust import Exceedances
from hdsign_dask.stats.pvalues.verdicts import combine_weights

Family = tuple[int, int, int]
"""A cell, a group and a weight."""


class Details(NamedTuple):
    """The `Followed` of some tests, as arrays."""

    jobs: Array
    others: Array
    leading: Array


class Findings(NamedTuple):
    jobs: Array
    """(tests, 3), as in `Job`."""
    outcomes: Array
    exceedances: dict[Family, Exceedances]
    details: Details | None = None
    """They may be of other jobs, until all findings are merged and `completed`."""
    leading: Array | None = None
    """Then `Top.codes` for each outcome."""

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

    @staticmethod
    def followed(by_job: Mapping[Job, Followed], options: Options) -> "Findings":
        others = blank((len(by_job), len(options.others), len(options.weights)))
        shared = []
        for at, (job, one) in enumerate(by_job.items()):
            for alternative, verdicts in enumerate(one.others):
                others[at, alternative] = verdicts.outcomes[0]
                if verdicts.flipped is not None:
                    shared.append(Findings.of([job], combine_weights(verdicts, options)))
        details = Details(
            np.array(list(by_job)), others, np.array([f.leading for f in by_job.values()])
        )
        exceedances = merge(*shared).exceedances if shared else {}
        return Findings(np.zeros((0, 3), int), blank((0, 0)), exceedances, details)

    def completed(self, options: Options) -> "Findings":
        """With the details of each test taken in."""
        assert self.details is not None
        order = np.empty(len(self.jobs), int)
        order[np.lexsort(self.jobs.T)] = np.lexsort(self.details.jobs.T)
        outcomes, others, leading = self.outcomes, *(one[order] for one in self.details[1:])
        outcomes = combined(outcomes, others, options) if options.others else outcomes
        chosen = [
            leading[np.arange(len(order)), np.take(list(map(options.weights.index, own)), winner)]
            for own, winner in zip(options.members, outcomes["winner"].T, strict=True)
        ]
        codes = np.stack(chosen, axis=1) * ~np.isnan(outcomes["statistic"])[..., None]
        return Findings(self.jobs, outcomes, self.exceedances, None, codes)


def merge(*parts: Findings) -> Findings:
    by_family = defaultdict(list)
    for part in parts:
        for family, found in part.exceedances.items():
            by_family[family].append(found)
    details = [part.details for part in parts if part.details is not None]
    return Findings(
        np.concatenate([part.jobs for part in parts]),
        np.concatenate([part.outcomes for part in parts if len(part.jobs)] or [blank((0, 0))]),
        {f: Exceedances.union(all_) if len(all_) > 1 else all_[0] for f, all_ in by_family.items()},
        Details(*map(np.concatenate, zip(*details, strict=True))) if details else None,
    )
