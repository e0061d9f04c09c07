"""Where each block of a pass lies, and which of its rows and columns belong to each test."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hdsign_dask.engine.blocks import grid
from hdsign_dask.engine.blocks.cleaning import Part
from hdsign_dask.engine.planning.plan import Pass
from hdsign_dask.engine.planning.problem import Problem
from hdsign_dask.engine.planning.selection import Selection
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.results import Job

_Columns = dict[int, tuple[int, range | Array]]


@dataclass(frozen=True, kw_only=True)
class BlockIndex:
    """Says which part of one block, (slices, rows, columns), belongs to each test.

    The fields that have no description here are those of `Part`.
    """

    slices: Array
    groups: dict[int, tuple[int, Array]]
    """For each group in the block: how many of its rows come before it, and its rows in it."""
    subsets: _Columns
    """The same for the columns of each subset."""
    take: Array | None = None
    """The block's columns that the pass needs. The other fields number only these."""
    first_row: int = 0
    mu: float | Array
    features: Callable[[], Array]
    absent: Array | None
    weights: Array | None
    options: Options
    slab_entries: int

    def parts(self, raw: Array) -> Iterator[tuple[Job, Part]]:
        """Yield each test's job, with its part of the block ``raw``."""
        raw = raw if self.take is None else raw.take(self.take, axis=2)
        for at, (slice_, values) in enumerate(zip(self.slices.tolist(), raw, strict=True)):
            for group, (row_start, rows) in self.groups.items():
                options = self.options.for_group(slice_, group)
                for subset, (column_start, columns) in self.subsets.items():
                    part = Part(
                        raw=values,
                        rows=rows,
                        columns=columns,
                        mu=self.mu,
                        slice_number=slice_,
                        first_row=self.first_row,
                        features=self.features,
                        absent=None if self.absent is None else self.absent[at],
                        weights=self.weights,
                        options=options,
                        slab_entries=self.slab_entries,
                        row_start=row_start,
                        column_start=column_start,
                    )
                    yield Job(slice_, group, subset), part

    def split(self, count: int) -> list["BlockIndex"]:
        """Return ``count`` shares of the columns, for long work on a small block."""

        def share(at: int) -> Iterator[tuple[int, tuple[int, range | Array]]]:
            for subset, (before, columns) in self.subsets.items():
                start = len(columns) * at // count
                stop = len(columns) * (at + 1) // count
                if stop > start:
                    yield subset, (before + start, columns[start:stop])

        return [replace(self, subsets=dict(share(at))) for at in range(count)]


def groups_in(problem: Problem, plan: Pass, rows: range) -> dict[int, tuple[int, Array]]:
    """Return `BlockIndex.groups` for a block that has these rows of the cohort."""
    groups = {}
    for group in plan.groups:
        members = problem.groups[group]
        start, stop = np.searchsorted(members, [rows.start, rows.stop])
        if stop > start:
            groups[group] = int(start), members[start:stop] - rows.start
    return groups


def of_features(
    problem: Problem, plan: Pass, slices: Array, features: Array, subsets: _Columns
) -> BlockIndex:
    """Return the index of a block with all rows, whose columns are these flat ``features``."""
    return BlockIndex(
        slices=slices,
        groups={group: (0, problem.groups[group]) for group in plan.groups},
        subsets=subsets,
        mu=problem.mu_at(features),
        features=partial(np.asarray, features),
        absent=problem.absent_in(slices, range(problem.source.n_rows)),
        weights=problem.weights_at(features),
        options=problem.options_on(plan.route),
        slab_entries=plan.slab_entries,
    )


def of_columns(
    problem: Problem, plan: Pass, slices: Array, selection: Selection, rows: range | None = None
) -> list[BlockIndex]:
    """Return an index for each box of ``selection``, with some ``rows`` or with all."""
    offsets, indices = selection.offsets.tolist(), []
    subsets: list[_Columns] = [{} for _ in selection.boxes]
    for subset, columns in _columns(problem, plan, selection).items():
        cuts = np.searchsorted(columns, offsets)
        for at in np.flatnonzero(np.diff(cuts)).tolist():
            subsets[at][subset] = (
                int(cuts[at]),
                _span(columns[cuts[at] : cuts[at + 1]] - offsets[at]),
            )
    common = of_features(problem, plan, slices, np.zeros(0, int), {})
    common = common if rows is None else _on_rows(common, problem, plan, rows)
    for at, (box, take) in enumerate(zip(selection.boxes, selection.takes, strict=True)):
        own: grid.Box | Array = box
        if selection.features is None:  # The positions of all features would be a large array.
            subsets[at][0] = offsets[at], range(grid.volume(box))
            features = partial(grid.positions, box, problem.source.feature_shape)
        else:
            own = selection.features[offsets[at] : offsets[at + 1]]
            features = partial(np.asarray, own)
        mu, weights = problem.mu_at(own), problem.weights_at(own)
        indices.append(
            replace(
                common, subsets=subsets[at], take=take, mu=mu, features=features, weights=weights
            )
        )
    return indices


def of_rows(problem: Problem, plan: Pass, slices: Array, blocks: list[range]) -> list[BlockIndex]:
    """Return an index for each of the ``blocks`` of rows, with all the columns of the pass."""
    selection = plan.selection
    if selection.features is None:
        (common,) = of_columns(problem, plan, slices, selection)
    else:
        subsets = {s: (0, _span(own)) for s, own in _columns(problem, plan, selection).items()}
        common = of_features(problem, plan, slices, selection.features, subsets)
    return [_on_rows(common, problem, plan, rows) for rows in blocks]


def _on_rows(index: BlockIndex, problem: Problem, plan: Pass, rows: range) -> BlockIndex:
    groups, absent = groups_in(problem, plan, rows), problem.absent_in(index.slices, rows)
    return replace(index, first_row=rows.start, groups=groups, absent=absent)


def _columns(problem: Problem, plan: Pass, selection: Selection) -> dict[int, Array]:
    """Return the members of each streamed subset, as increasing columns of the selection."""
    if problem.subsets is None or len(plan.streamed) == 0:
        return {}
    columns = selection.columns(problem.subsets.take(plan.streamed))
    return {subset: columns[at] for at, subset in enumerate(plan.streamed.tolist())}


def _span(columns: Array) -> range | Array:
    """Return increasing columns as a range if they follow each other, and else as they are."""
    whole = columns[-1] - columns[0] + 1 == len(columns)
    return range(int(columns[0]), int(columns[-1]) + 1) if whole else columns
