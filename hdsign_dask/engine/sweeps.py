"""Sweeps: apply a kernel to every test's part of every block, and add the results in a tree."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from hdsign_dask.engine import grid
from hdsign_dask.engine.graph import Graph, Ref
from hdsign_dask.engine.grid import Box
from hdsign_dask.engine.heap import give_back
from hdsign_dask.engine.parts import Part
from hdsign_dask.engine.plan import Pass
from hdsign_dask.engine.problem import Job, Problem
from hdsign_dask.engine.readers import Reader
from hdsign_dask.engine.selection import Selection
from hdsign_dask.engine.source import Axes
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import Options

_CHECKPOINTS_A_SWEEP = 32


@dataclass(frozen=True)
class Setting:
    """What every kernel of a pass is told."""

    options: Options
    slab_entries: int


class ByJob(dict[Job, Any]):
    """Not a plain dict, whose keys `distributed` would send as bare tuples."""


Kernel = Callable[[Part, Setting, Any], Any]
"""Takes one test's part of a block and the test's state; returns something that `add` can add."""


@dataclass(frozen=True)
class Site:
    """Where a block lies, and which rows and columns of it each test has."""

    cells: Array
    first_row: int
    groups: dict[int, tuple[int, Array]]
    """For each group here: how many of its rows come before the block, and its rows in it."""
    subsets: dict[int, tuple[int, range | Array]]
    take: Array | None
    """The block's columns that the pass needs; the other fields number only these."""
    mu: float | Array
    features: Callable[[], Array]
    absent: Array | None

    def parts(self, raw: Array) -> Iterator[tuple[Job, Part]]:
        raw = raw if self.take is None else raw.take(self.take, axis=2)
        for at, (cell, values) in enumerate(zip(self.cells.tolist(), raw, strict=True)):
            absent = None if self.absent is None else self.absent[at]
            where = (self.mu, cell, self.first_row, self.features, absent)
            for group, (row_start, rows) in self.groups.items():
                for subset, (column_start, columns) in self.subsets.items():
                    part = Part(values, rows, columns, *where, row_start, column_start)
                    yield Job(cell, group, subset), part

    def split(self, count: int) -> list["Site"]:
        """Share out the columns, for work that is long although the block is small."""

        def share(at: int) -> Iterator[tuple[int, tuple[int, range | Array]]]:
            for subset, (before, columns) in self.subsets.items():
                start, stop = len(columns) * at // count, len(columns) * (at + 1) // count
                if stop > start:
                    yield subset, (before + start, columns[start:stop])

        return [replace(self, subsets=dict(share(at))) for at in range(count)]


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
        all_rows = range(problem.source.n_rows)
        if plan.route == "tall":
            self._rows = [rows for rows in plan.rows if self.groups_in(rows)]
            self.sites = self._row_sites()
        else:
            self._rows = [all_rows]
            self.sites = self.column_sites(plan.selection, all_rows)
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
            return self.total([step(*block) for block in blocks])
        # Each thread adds up a lane of blocks, which bounds the sums alive at once whatever order
        # the scheduler picks. With reads as tasks of their own, it would run those far ahead.
        lanes, stride = [], len(blocks) // max(_CHECKPOINTS_A_SWEEP, 4 * self.plan.lanes) + 1
        for lane in np.array_split(np.arange(len(blocks)), min(self.plan.lanes, len(blocks))):
            so_far = None
            for count, at in enumerate(lane.tolist(), start=1):
                so_far = step(*blocks[at], so_far)
                so_far = self.graph.keep(so_far) if count % stride == 0 else so_far
            lanes += [so_far] if so_far else []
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

    def groups_in(self, rows: range) -> dict[int, tuple[int, Array]]:
        found = {}
        for group in self.plan.groups:
            members = self.problem.groups[group]
            start, stop = np.searchsorted(members, [rows.start, rows.stop])
            if stop > start:
                found[group] = int(start), members[start:stop] - rows.start
        return found

    def column_sites(self, selection: Selection, rows: range) -> list[Site]:
        """A site for each box of ``selection``."""
        problem, offsets, groups = self.problem, selection.offsets.tolist(), self.groups_in(rows)
        subsets: list[dict[int, tuple[int, range | Array]]] = [{} for _ in selection.boxes]
        for subset, columns in self._columns(selection).items():
            cuts = np.searchsorted(columns, offsets)
            for at in np.flatnonzero(np.diff(cuts)).tolist():
                subsets[at][subset] = (
                    int(cuts[at]),
                    _span(columns[cuts[at] : cuts[at + 1]] - offsets[at]),
                )
        sites, absent = [], problem.absent_in(self.cells, rows)
        for at, (box, take) in enumerate(zip(selection.boxes, selection.takes, strict=True)):
            if selection.features is None:
                subsets[at][0] = offsets[at], range(grid.volume(box))
                mu = problem.mu[grid.slices(box)].ravel() if np.ndim(problem.mu) else problem.mu  # type: ignore[index]
                features = partial(grid.positions, box, problem.source.feature_shape)
            else:
                own = selection.features[offsets[at] : offsets[at + 1]]
                mu, features = problem.mu_at(own), partial(np.asarray, own)
            sites.append(
                Site(self.cells, rows.start, groups, subsets[at], take, mu, features, absent)
            )
        return sites

    def _row_sites(self) -> list[Site]:
        selection = self.plan.selection
        if selection.features is None:
            (site,) = self.column_sites(selection, range(0))
        else:
            subsets = {s: (0, _span(columns)) for s, columns in self._columns(selection).items()}
            mu, features = (
                self.problem.mu_at(selection.features),
                partial(np.asarray, selection.features),
            )
            site = Site(self.cells, 0, {}, subsets, None, mu, features, None)
        return [
            replace(
                site,
                first_row=rows.start,
                groups=self.groups_in(rows),
                absent=self.problem.absent_in(self.cells, rows),
            )
            for rows in self._rows
        ]

    def _columns(self, selection: Selection) -> dict[int, Array]:
        if self.problem.subsets is None or len(self.plan.streamed) == 0:
            return {}
        columns = selection.columns(self.problem.subsets.take(self.plan.streamed))
        return {subset: columns[at] for at, subset in enumerate(self.plan.streamed.tolist())}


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
    raw: Array,
    site: Site,
    so_far: ByJob | None = None,
) -> ByJob:
    """Add a block to the sums ``so_far``. Tests that ``states`` leaves out are skipped."""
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


def _span(columns: Array) -> range | Array:
    """Increasing columns, as a range if they have no gaps."""
    whole = columns[-1] - columns[0] + 1 == len(columns)
    return range(int(columns[0]), int(columns[-1]) + 1) if whole else columns
