"""One pass over some slices, as tasks: apply a kernel to each block, and add up what it gives."""

import itertools
from collections.abc import Callable, Sequence
from functools import cache, partial
from operator import call
from typing import Any, cast

import numpy as np

from hdsign_dask.engine.blocks import grid
from hdsign_dask.engine.blocks.cleaning import Part
from hdsign_dask.engine.blocks.grid import Box
from hdsign_dask.engine.blocks.readers import Reader, copy_columns
from hdsign_dask.engine.blocks.source import Axes
from hdsign_dask.engine.planning.plan import Pass
from hdsign_dask.engine.planning.problem import Problem
from hdsign_dask.engine.reducers.sweeper import AnyFit, First, States, Sweeper, T, Test
from hdsign_dask.engine.routes import block_index
from hdsign_dask.engine.routes.block_index import BlockIndex
from hdsign_dask.engine.routes.strips import Strips
from hdsign_dask.engine.runtime.graph import Graph, Ref
from hdsign_dask.engine.runtime.heap import give_back
from hdsign_dask.stats import Array
from hdsign_dask.stats.partials import add
from hdsign_dask.stats.results import Job, Results, merge

_CHECKPOINTS_A_SWEEP = 32
_TASK_BYTES = 100_000_000
_MOST_STEPS_A_TASK = 8
_MOST_TESTS_A_TASK = 256
_ROWS_A_TASK = 1_000_000


Step = Callable[[object, object, BlockIndex], Ref]
"""Returns a task that adds one block to some sums, given the sums, its read and its index."""


class ByJob(dict[Job, object]):
    """One value for each test. `distributed` would send a plain dict's keys as bare tuples."""


def own_states(job: Job, states: Sequence[ByJob | None]) -> list[object]:
    """Return one test's own value of each state. A state of None is None for every test."""
    return [None if state is None else state[job] for state in states]


class Stage(Sweeper):
    """The sweeper of one pass over one box of slices. Its states are tasks that give a `ByJob`."""

    def __init__(
        self,
        graph: Graph,
        problem: Problem,
        plan: Pass,
        slice_box: Box,
        shared: bool = True,
        after: Ref | None = None,
        strips: Strips | None = None,
    ) -> None:
        """The first reads may be ``shared`` with other graphs, and start only ``after`` a task.

        With ``strips``, whole columns come from scratch space.
        """
        self.strips = strips
        self.graph, self.problem, self.plan, self.slice_box = graph, problem, plan, slice_box
        self.options, self.has_absent = problem.options_on(plan.route), problem.absent is not None
        self.most_rows = int(problem.group_sizes[list(plan.groups)].max())
        self.slices = grid.positions(slice_box, problem.source.kept_shape)
        self.jobs = [
            Job(slice_, group, subset)
            for group in plan.groups
            for slice_ in self.slices.tolist()
            for subset in plan.streamed.tolist()
        ]
        if plan.route == "tall":
            self._rows = [rows for rows in plan.rows if block_index.groups_in(problem, plan, rows)]
            self.blocks = block_index.of_rows(problem, plan, self.slices, self._rows)
        else:
            self._rows = [range(problem.source.n_rows)]
            self.blocks = block_index.of_columns(problem, plan, self.slices, plan.selection)
        self.after, self.reads = after, self._read(shared, after)
        self._fresh = True
        mixed = len(plan.streamed) and len(plan.gathered)
        self._inlines = not (graph.lazy or plan.keep or mixed)

    def sweep(self, kernel: Callable[[Part, *States], T], *states: *States) -> T:
        return cast(T, self._added_up(*self._steps(kernel, states)))

    def sweep_where(
        self,
        wanted: Callable[[First], bool],
        kernel: Callable[[Part, First, *States], T],
        first: First,
        *states: *States,
    ) -> T:
        return cast(T, self._added_up(*self._steps(kernel, (first, *states), wanted)))

    def _added_up(self, step: Step, reads: list[Ref]) -> Ref:
        """Return the task that adds up a kernel over all blocks.

        Each thread has an accumulator to which it adds a run of blocks, which bounds the sums
        alive whatever the scheduler's order. A read that is a task of its own would be run far
        ahead of an accumulator, so there each block has its own.
        """
        source, parallel, slow = self.problem.source, self.plan.parallel, self.options.fits_pairs
        shares = -(-parallel // len(self.blocks)) if slow else 1
        blocks = [
            (raw if shares > 1 else self.sole_use(raw), share)
            for raw, index in zip(reads, self.blocks, strict=True)
            if index.subsets
            for share in index.split(shares)
        ]
        inside = shares == 1 and self._inlines and source.reads_alone
        count = min(parallel, len(blocks)) if inside else len(blocks)
        stride = len(blocks) // max(_CHECKPOINTS_A_SWEEP, 4 * parallel) + 1
        # A thread is idle between two tasks of an accumulator, so a task takes several short steps.
        fused = min(_MOST_STEPS_A_TASK, 1 + _TASK_BYTES * len(blocks) // source.slice_bytes)
        fused = fused if len(self.jobs) == 1 and not slow else 1
        accumulators = []
        for first, *rest in np.array_split(np.arange(len(blocks)), count):
            so_far = step(None, *blocks[first])
            for taken, at in enumerate(rest, start=1):
                if taken % stride == 0 and self.graph.checkpoints is not None:
                    so_far = self.graph.keep(so_far)
                elif taken % fused:
                    so_far = self.graph.inlined(so_far)
                so_far = step(so_far, *blocks[at])
            accumulators.append(so_far)
        return self.total(accumulators)

    def by_block(self, kernel: Callable[[Part, *States], object], *states: *States) -> list[Ref]:
        """Return a task for each block, which gives what `sweep` would add up."""
        step, reads = self._steps(kernel, states)
        return [step(None, raw, index) for raw, index in zip(reads, self.blocks, strict=True)]

    def each(self, function: Callable[[Test, *States], T], *states: *States) -> T:
        # Every task fetches all the states, so only long work is shared, and between few.
        count = 1 + min(len(self.jobs) * self.most_rows // _ROWS_A_TASK, self.plan.parallel - 1, 3)
        step = -(-len(self.jobs) // count)
        shares = [
            self.graph.add(_each, function, self._tests(at, step), *states, named=function)
            for at in range(0, len(self.jobs), step)
        ]
        return cast(T, self.graph.tree(shares, add))

    def iterate(self, kernel: Callable[[Part, AnyFit], object], fits: AnyFit) -> AnyFit:
        graph = self.graph
        latest: dict[Job, AnyFit] = graph.compute(cast(Ref, fits))
        while moving := {job: fit for job, fit in latest.items() if not fit.finished}:
            with graph.temporary():
                totals = graph.compute(
                    cast(Ref, self.sweep(kernel, cast(AnyFit, graph.data(moving))))
                )
            with np.errstate(all="ignore"):
                latest |= {job: fit.advance(totals[job]) for job, fit in moving.items()}
        return cast(AnyFit, graph.data(latest))

    def finish_together(
        self, function: Callable[[Sequence[tuple[Test, *States]]], Results], *states: *States
    ) -> Results:
        parts, start = [], 0
        by_slice = bool(self.options.backgrounds)  # Each slice then has options of its own.
        for _, jobs in itertools.groupby(self.jobs, lambda job: (job.group, by_slice * job.slice)):
            count = len(list(jobs))
            step = min(-(-count // self.plan.parallel), _MOST_TESTS_A_TASK)
            for at in range(0, count, step):
                tests = self._tests(start + at, min(step, count - at))
                parts.append(self.graph.keep(self.graph.add(_finish, function, tests, *states)))
            start += count
        return cast(Results, self.graph.tree(parts, merge, fan_in=16))

    def sole_use(self, read: Ref) -> object:
        """Return a read as the argument of one task: inlined, unless others may need it too."""
        return self.graph.inlined(read) if self._inlines else read

    def total(self, partials: Sequence[Ref]) -> Ref:
        """Return the task that adds up the partial sums, in an order that timing cannot change."""
        # Runs of 2^k blocks are subtrees, so checkpoints leave the order of the sums as it is.
        run = 1 << (len(partials) // _CHECKPOINTS_A_SWEEP).bit_length()
        runs = [partials[at : at + run] for at in range(0, len(partials), run)]
        return self.graph.tree([self.graph.keep(self.graph.tree(r, add)) for r in runs], add)

    def _tests(self, start: int, count: int) -> list[Test]:
        groups, entries = self.problem.groups, self.plan.slab_entries
        options = cache(self.options.for_group)
        return [
            Test(job, groups[job.group], options(job.slice, job.group), entries)
            for job in self.jobs[start : start + count]
        ]

    def _read(self, shared: bool, after: Ref | None, later: bool = False) -> list[Ref]:
        """Return a task for each of `blocks` that reads it, or gives a function for ``later``."""
        source, selection = self.problem.source, self.plan.selection
        reads = []
        for rows in self._rows:
            boxes = [(*self.slice_box, rows, *box) for box in selection.boxes]
            if self.plan.route == "tall" and selection.features is not None:
                arguments = source.axes, source.reader(self.graph, boxes), boxes, selection.takes
                runner = partial if later else call
                reads.append(
                    self.graph.add(runner, _read_columns, *arguments, after, named=Stage._read)
                )
            elif self.strips is not None and len(self.plan.streamed):
                reads += [
                    self.strips.read(self.graph, box, after, later) for box in selection.boxes
                ]
            elif later:
                reads += [source.read_later(self.graph, box, after) for box in boxes]
            else:
                reads += [source.read(self.graph, box, shared=shared, after=after) for box in boxes]
        return reads

    def _steps(
        self,
        kernel: Callable[..., object],
        states: tuple[object, ...],
        wanted: Callable[..., bool] | None = None,
    ) -> tuple[Step, list[Ref]]:
        """Return what makes a task that adds a block to some sums, and the reads to give it."""
        reads, given = self.reads, [state for state in states if state is not None]
        if not (self._fresh or self.plan.keep):
            # New reads wait, so that the scheduler cannot run ahead and hold the blocks.
            after = self.graph.add(done, *given) if given else None
            reads = self._read(False, after, later=wanted is not None)
        self._fresh = False
        return partial(self.graph.add, _apply, kernel, wanted, *states, named=kernel), reads


def done(*_results: object) -> None:
    """Give the next pass something small to wait on, and the freed memory back to the system."""
    give_back()


def _apply(
    kernel: Callable[..., object], wanted: Callable[[object], bool] | None, *arguments: Any
) -> ByJob:
    """Return the sums with one more block. The arguments are (*states, sums, block, its index).

    Inlined arguments are computed in order, so the sums are done before the block is read. Tests
    that a state leaves out are skipped.
    """
    *states, so_far, raw, index = arguments
    sums = ByJob(so_far or {})
    if wanted is not None and not any(map(wanted, states[0].values())):
        return ByJob(dict.fromkeys(states[0]))
    for job, part in index.parts(raw() if callable(raw) else raw):
        if all(state is None or job in state for state in states):
            sums[job] = add(sums.get(job), kernel(part, *own_states(job, states)))
    return sums


def _each(function: Callable[..., object], tests: list[Test], *states: ByJob | None) -> ByJob:
    return ByJob((test.job, function(test, *own_states(test.job, states))) for test in tests)


def _finish(function: Callable[..., Results], tests: list[Test], *states: ByJob | None) -> Results:
    return function([(test, *own_states(test.job, states)) for test in tests])


def _read_columns(
    axes: Axes, reader: Reader, boxes: list[Box], takes: list[Array | None], _after: object
) -> Array:
    """Return the columns taken from ``boxes``, each contiguous, since every subset picks again."""
    widths = [
        grid.volume(box[len(axes.kept) + 1 :]) if take is None else len(take)
        for box, take in zip(boxes, takes, strict=True)
    ]
    block, stop = None, 0
    for box, take, width in zip(boxes, takes, widths, strict=True):
        raw, stop = axes.fetch(reader, box), stop + width
        if block is None:
            block = np.empty((len(raw), sum(widths), raw.shape[1]), raw.dtype)
        block = block.astype(np.result_type(block, raw), copy=False)
        copy_columns(raw, take, block[:, stop - width : stop])
    assert block is not None
    return block.transpose(0, 2, 1)
