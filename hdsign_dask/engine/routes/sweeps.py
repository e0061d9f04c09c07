"""Sweeps: apply a kernel to every test's part of every block, and add up the results."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from hdsign_dask.engine.blocks import grid, picking
from hdsign_dask.engine.blocks.grid import Box
from hdsign_dask.engine.blocks.readers import Reader
from hdsign_dask.engine.blocks.source import Axes
from hdsign_dask.engine.kinds.kind import Case, Kernel, Setting
from hdsign_dask.engine.planning.plan import Pass
from hdsign_dask.engine.planning.problem import Job, Problem
from hdsign_dask.engine.routes.block_layout import Site, Sites
from hdsign_dask.engine.runtime.graph import Graph, Ref
from hdsign_dask.engine.runtime.heap import give_back
from hdsign_dask.engine.runtime.partials import add
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import Options

_CHECKPOINTS_A_SWEEP = 32
_TASK_BYTES = 100_000_000
_MOST_STEPS_A_TASK = 8
_ROWS_A_TASK = 1_000_000


class ByJob(dict[Job, Any]):
    """Not a plain dict, whose keys `distributed` would send as bare tuples."""


class Stage:
    """One pass over one box of cells, as it is laid into the graph: the `Sweeper` of its jobs."""

    def __init__(
        self,
        graph: Graph,
        problem: Problem,
        plan: Pass,
        cell_box: Box,
        shared: bool = True,
        after: Ref | None = None,
    ) -> None:
        self.graph, self.problem, self.plan, self.cell_box = graph, problem, plan, cell_box
        self.has_absent, self.in_memory = problem.absent is not None, False
        self.most_rows = int(problem.group_sizes[list(plan.groups)].max())
        self.setting = Setting(problem.options, plan.slab_entries, problem.is_large)
        self.cells = grid.positions(cell_box, problem.source.kept_shape)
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

    def _read(self, shared: bool, after: Ref | None) -> list[Ref]:
        """A task for each of `sites` that reads its block."""
        source, selection = self.problem.source, self.plan.selection
        reads = []
        for rows in self._rows:
            boxes = [(*self.cell_box, rows, *box) for box in selection.boxes]
            if self.plan.route == "tall" and selection.features is not None:
                reader = source.reader(self.graph, boxes)
                arguments = (source.axes, reader, boxes, selection.takes, self.setting.large, after)
                reads.append(self.graph.add(_read_columns, *arguments, named=Stage._read))
            else:
                reads += [source.read(self.graph, box, shared=shared, after=after) for box in boxes]
        return reads

    def _steps(self, kernel: Kernel, states: Ref | None) -> tuple[Callable[..., Ref], list[Ref]]:
        """What adds a block to some sums, and the reads to give it."""
        reads = self.reads
        if not (self._fresh or self.plan.keep):
            # New reads wait, so that the scheduler cannot run ahead and hold the blocks.
            reads = self._read(False, None if states is None else self.graph.add(done, states))
        self._fresh = False
        arguments = _apply, kernel, self.setting, states
        return partial(self.graph.add, *arguments, named=kernel), reads

    def by_block(self, kernel: Kernel, states: Ref) -> list[Ref]:
        """What `sweep` would add up."""
        step, reads = self._steps(kernel, states)
        return [step(None, raw, site) for raw, site in zip(reads, self.sites, strict=True)]

    def sweep(self, kernel: Kernel, states: Ref | None = None) -> Ref:
        """Each thread adds up a lane, which bounds the sums alive whatever the scheduler's order.

        A read that is a task of its own would be run far ahead of a lane, so there each block is
        its own lane.
        """
        step, reads = self._steps(kernel, states)
        source, slow = self.problem.source, self.problem.kind.slow
        shares = -(-self.plan.lanes // len(self.sites)) if slow else 1
        blocks = [
            (raw if shares > 1 else self.sole_use(raw), share)
            for raw, site in zip(reads, self.sites, strict=True)
            if site.subsets
            for share in site.split(shares)
        ]
        inside = shares == 1 and self._inlines and source.reads_alone
        count = min(self.plan.lanes, len(blocks)) if inside else len(blocks)
        stride = len(blocks) // max(_CHECKPOINTS_A_SWEEP, 4 * self.plan.lanes) + 1
        # A thread is idle between two tasks of its lane, so a task takes several short steps.
        fused = min(_MOST_STEPS_A_TASK, 1 + _TASK_BYTES * len(blocks) // source.cell_bytes)
        fused = fused if len(self.jobs) == 1 and not slow else 1
        lanes = []
        for first, *rest in np.array_split(np.arange(len(blocks)), count):
            so_far = step(None, *blocks[first])
            for taken, at in enumerate(rest, start=1):
                if taken % stride == 0 and self.graph.checkpoints is not None:
                    so_far = self.graph.keep(so_far)
                elif taken % fused:
                    so_far = self.graph.inlined(so_far)
                so_far = step(so_far, *blocks[at])
            lanes.append(so_far)
        return self.total(lanes)

    def sole_use(self, read: Ref) -> Any:
        """A read as the argument of one task: inlined, unless something else may need it too."""
        return self.graph.inlined(read) if self._inlines else read

    def total(self, partials: Sequence[Ref]) -> Ref:
        # Runs of 2^k blocks are subtrees, so checkpoints leave the order of the sums as it is.
        run = 1 << (len(partials) // _CHECKPOINTS_A_SWEEP).bit_length()
        runs = [partials[at : at + run] for at in range(0, len(partials), run)]
        return self.graph.tree([self.graph.keep(self.graph.tree(r, add)) for r in runs], add)

    def each(
        self, function: Callable[..., Any], *states: Ref | None, jobs: list[Job] | None = None
    ) -> Ref:
        groups = {group: self.problem.groups[group] for group in self.plan.groups}
        jobs, others = jobs or self.jobs, (groups, self.problem.options, *states)
        # Every task fetches all the states, so only long work is shared, and between few.
        count = 1 + min(len(jobs) * self.most_rows // _ROWS_A_TASK, self.plan.lanes - 1, 3)
        step = -(-len(jobs) // count)
        shares = [
            self.graph.add(_each, function, jobs[at : at + step], *others, named=function)
            for at in range(0, len(jobs), step)
        ]
        return self.graph.tree(shares, add)

    def settle(self, kernel: Kernel, fits: Ref) -> Ref:
        graph, found = self.graph, self.graph.compute(fits)
        while moving := {job: fit for job, fit in found.items() if not fit.settled}:
            with graph.temporary():
                totals = graph.compute(self.sweep(kernel, graph.data(moving)))
            with np.errstate(all="ignore"):
                found |= {job: fit.advance(totals[job]) for job, fit in moving.items()}
        return graph.data(found)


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
        (job, function(Case(job.cell, groups[job.group], options), *(v and v[job] for v in by_job)))
        for job in jobs
    )


def _read_columns(
    axes: Axes,
    reader: Reader,
    boxes: list[Box],
    takes: list[Array | None],
    large: bool,
    _after: object,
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
            block = np.empty((len(raw), sum(widths), raw.shape[1]), raw.dtype)
        block = block.astype(np.result_type(block, raw), copy=False)
        for values, columns in zip(raw, block, strict=True):
            picking.turn(values, take, columns[stop - width : stop], large)
    assert block is not None
    return block.transpose(0, 2, 1)
