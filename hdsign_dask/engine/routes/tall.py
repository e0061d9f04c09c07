"""The tall route: sweeps over blocks of whole rows, which end in p × p moments."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from hdsign_dask.engine.blocks.cleaning import Part
from hdsign_dask.engine.kinds.catalogue import kind_of
from hdsign_dask.engine.kinds.kind import Case, Kernel, Setting
from hdsign_dask.engine.planning.problem import Job
from hdsign_dask.engine.routes.findings import Findings
from hdsign_dask.engine.routes.sweeps import Stage
from hdsign_dask.engine.runtime.graph import Ref


def lay_out(stage: Stage) -> list[Ref]:
    """Tasks that give the `Findings` of the streamed jobs."""
    form, lanes = stage.problem.kind.tall, stage.plan.lanes
    assert form is not None
    states = form.sweeps(stage)
    some = [stage.jobs[at::lanes] for at in range(min(lanes, len(stage.jobs)))]
    return [
        stage.graph.add(Findings.by_job, stage.each(form.finish, *states, jobs=one)) for one in some
    ]


@dataclass
class InMemory:
    """The `Sweeper` of a part that is a whole test."""

    part: Part
    setting: Setting

    def __post_init__(self) -> None:
        self.has_absent, self.most_rows = self.part.absent is not None, len(self.part.rows)
        self.in_memory = self.most_rows * len(self.part.columns) <= self.setting.slab_entries // 2

    def findings(self, job: Job) -> Findings:
        form = kind_of(self.setting.options).tall
        assert form is not None
        return Findings.of([job], self.each(form.finish, *form.sweeps(self)))

    def sweep(self, kernel: Kernel, states: Any = None) -> Any:
        return kernel(self.part, self.setting, states)

    def each(self, function: Callable[..., Any], *states: Any) -> Any:
        return function(Case(self.part.cell, self.part.rows, self.setting.options), *states)

    def settle(self, kernel: Kernel, fits: Any) -> Any:
        while not fits.settled:
            fits = fits.advance(self.sweep(kernel, fits))
        return fits
