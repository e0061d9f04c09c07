"""Sweeps: apply a kernel to every test's part of every block, and add up the results."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from hdsign_dask.engine.blocks import grid
from hdsign_dask.engine.blocks.cleaning import Part
from hdsign_dask.engine.blocks.grid import Box
from hdsign_dask.engine.blocks.readers import Reader
from hdsign_dask.engine.blocks.source import Axes
from hdsign_dask.engine.planning.plan import Pass
from hdsign_dask.engine.planning.problem import Job, Problem
from hdsign_dask.engine.routes.block_layout import Site, Sites
from hdsign_dask.engine.runtime.graph import Graph, Ref
from hdsign_dask.engine.runtime.heap import give_back
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import Options

_CHECKPOINTS_A_SWEEP = 32
_TASK_BYTES = 100_000_000
_MOST_STEPS_A_TASK = 8


@dataclass(frozen=True)
class Setting:
    """What every kernel of a pass is told."""

    options: Options
    slab_entries: int


class ByJob(dict[Job, Any]):
    """Not a plain dict, whose keys `distributed` would send as bare tuples."""


Kernel = Callable[[Part, Setting, Any], Any]
"""Takes one test's part of a block and the test's state; returns something that `add` can add."""


class Stage:
    """One pass over one slab of cells, as it is laid into the graph."""

    def __init__(
        self, graph: Graph, problem: Problem, plan: Pass, slab: Box, shared: bool, after: Ref | None
    ) -> None:
        self.graph, self.problem, self.plan, self.slab = graph, problem, plan, slab
        self.setting = Setting(problem.options, plan.slab_entries)
        self.cells = grid.positions(slab, problem.source.kept_shape)
        self.jobs = [
            Job(cell, group, subset)
            for group in plan.groups
            for cell in self.cells.tolist()
            for subset in plan.streamed.tolist()
        ]
        sites = Sites(problem, plan, self.cells)
        if plan.route == "tall":
            self._rows = [rows for rows in plan.rows if sites.groups_in(rows)]
            self.sites = sites.of_rows(self._rows)
        else:
            self._rows = [range(problem.source.n_rows)]
            self.sites = sites.of_columns(plan.selection, self._rows[0])
        self.reads = self._read(shared, after)
        self._fresh = True
        mixed = len(plan.streamed) and len(plan.gathered)
        self._inlines = not (graph.lazy or plan.keep or mixed)

    def read_again(self, after: Ref | None) -> list[Ref]:
        """New reads, which wait so that the scheduler cannot run ahead and hold the blocks."""
        return self._read(False, None if after is None else self.graph.add(done, after))

    def _read(self, shared: bool, after: Ref | None) -> list[Ref]:
        """A task for each of `sites` that reads its block."""
        source, selection = self.problem.source, self.plan.selection
        reads = []
        for rows in self._rows:
            boxes = [(*self.slab, rows, *box) for box in selection.boxes]
            if self.plan.route == "tall" and selection.features is not None:
                reader = source.reader(self.graph, boxes)
                arguments = (source.axes, reader, boxes, selection.takes, after)
                reads.append(self.graph.add(_read_columns, *arguments, name="read"))
            else:
                reads += [source.read(self.graph, box, shared=shared, after=after) for box in boxes]
        return reads

    def sweep(self, kernel: Kernel, states: Ref | None = None, *, shares: int = 1) -> Ref:
        """Each streamed job's sum of ``kernel`` over the blocks, given ``states`` by job."""
        reads = self.reads if self._fresh or self.plan.keep else self.read_again(states)
        self._fresh = False
        blocks = [
            (raw if shares > 1 else self.sole_use(raw), share)
            for raw, site in zip(reads, self.sites, strict=True)
            if site.subsets
            for share in site.split(shares)
        ]
        step = partial(self.graph.add, _apply, kernel, self.setting, states, name=kernel.__name__)
        if shares > 1 or not (self._inlines and self.problem.source.reads_alone):
            return self.total([step(None, *block) for block in blocks])
        return self._in_lanes(step, blocks)

    def _in_lanes(self, step: Callable[..., Ref], blocks: list[tuple[Any, Site]]) -> Ref:
        """Each thread adds up a lane, which bounds the sums alive whatever the scheduler's order.

        Only for reads inside the tasks: reads of their own would be run far ahead of the lanes.
        """
        stride = len(blocks) // max(_CHECKPOINTS_A_SWEEP, 4 * self.plan.lanes) + 1
        # A thread is idle between two tasks of its lane, so a task takes several short steps.
        source, fused = self.problem.source, 1
        if len(self.jobs) == 1 and self.problem.options.scale != "leave_two_out":
            fused = min(_MOST_STEPS_A_TASK, 1 + _TASK_BYTES * len(blocks) // source.cell_bytes)
        lanes = []
        for lane in np.array_split(np.arange(len(blocks)), min(self.plan.lanes, len(blocks))):
            so_far: Any = None
            for count, at in enumerate(lane.tolist(), start=1):
                so_far = step(so_far, *blocks[at])
                if count % stride == 0 and self.graph.checkpoints is not None:
                    so_far = self.graph.keep(so_far)
                elif count % fused and count < len(lane):
                    so_far = self.graph.inlined(so_far)
            lanes.append(so_far)
        return self.graph.tree(lanes, add)

    def sole_use(self, read: Ref) -> Any:
        """A read as the argument of one task: inlined, unless something else may need it too."""
        return self.graph.inlined(read) if self._inlines else read

    def total(self, partials: Sequence[Ref]) -> Ref:
        # Runs of 2^k blocks are subtrees, so checkpoints leave the order of the sums as it is.
        run = 1 << (len(partials) // _CHECKPOINTS_A_SWEEP).bit_length()
        runs = [partials[at : at + run] for at in range(0, len(partials), run)]
        return self.graph.tree([self.graph.keep(self.graph.tree(r, add)) for r in runs], add)

    def each(self, function: Callable[..., Any], *by_job: Ref | None) -> Ref:
        """``function(job, the rows of its group, options, *its values)`` for every streamed job."""
        groups = {group: self.problem.groups[group] for group in self.plan.groups}
        arguments = (function, self.jobs, groups, self.problem.options, *by_job)
        return self.graph.add(_each, *arguments, name=function.__name__)


def add(first: Any, second: Any) -> Any:
    """Add two partial results: numbers add, lists join, and tuples and dicts add by their parts."""
    if first is None:
        return second
    if isinstance(first, dict):
        return type(first)(first | {key: add(first.get(key), new) for key, new in second.items()})
    if isinstance(first, tuple):
        parts = map(add, first, second)
        return type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)
    return first + second


def add_all(partials: Iterator[Any]) -> Any:
    return reduce(add, partials, None)


def done(_result: object) -> None:
    """Something small for the next pass to wait on."""
    give_back()


def _apply(
    kernel: Kernel,
    setting: Setting,
    states: dict[Job, Any] | None,
    so_far: ByJob | None,
    raw: Array,
    site: Site,
) -> ByJob:
    """Add a block to the sums ``so_far``. Tests that ``states`` leaves out are skipped.

    Inlined arguments are computed in order, so ``so_far`` is done before ``raw`` is read.
    """
    sums = ByJob(so_far or {})
    for job, part in site.parts(raw):
        if states is None or job in states:
            found = kernel(part, setting, None if states is None else states[job])
            sums[job] = add(sums.get(job), found)
    return sums


def _each(
    function: Callable[..., Any],
    jobs: list[Job],
    groups: dict[int, Array],
    options: Options,
    *by_job: dict[Job, Any] | None,
) -> dict[Job, Any]:
    return ByJob(
        (job, function(job, groups[job.group], options, *(v and v[job] for v in by_job)))
        for job in jobs
    )


def _read_columns(
    axes: Axes, reader: Reader, boxes: list[Box], takes: list[Array | None], _after: object
) -> Array:
    """The columns taken from ``boxes``, each contiguous, since every subset picks some again."""
    widths = [
        grid.volume(b[len(axes.kept) + 1 :]) if t is None else len(t)
        for b, t in zip(boxes, takes, strict=True)
    ]
    block, stop = None, 0
    for box, take, width in zip(boxes, takes, widths, strict=True):
        raw, stop = axes.fetch(reader, box), stop + width
        if block is None:
            block = np.empty((len(raw), sum(widths), raw.shape[1]), raw.dtype).transpose(0, 2, 1)
        block = block.astype(np.result_type(block, raw), copy=False)
        block[:, :, stop - width : stop] = raw if take is None else raw[:, :, take]
    assert block is not None
    return block
