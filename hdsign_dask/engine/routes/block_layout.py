"""Where each block of a pass lies, and which of its rows and columns belong to each test."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hdsign_dask.engine.blocks import grid
from hdsign_dask.engine.blocks.cleaning import Part
from hdsign_dask.engine.planning.plan import Pass
from hdsign_dask.engine.planning.problem import Job, Problem
from hdsign_dask.engine.planning.selection import Selection
from hdsign_dask.stats import Array


@dataclass(frozen=True)
class Site:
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
    weights: Array | None

    def parts(self, raw: Array) -> Iterator[tuple[Job, Part]]:
        raw = raw if self.take is None else raw.take(self.take, axis=2)
        for at, (cell, values) in enumerate(zip(self.cells.tolist(), raw, strict=True)):
            absent = None if self.absent is None else self.absent[at]
            where = (self.mu, cell, self.first_row, self.features, absent, self.weights)
            for group, (row_start, rows) in self.groups.items():
                for subset, (column_start, columns) in self.subsets.items():
                    part = Part(values, rows, columns, *where, row_start, column_start)
                    yield Job(cell, group, subset), part

    def split(self, count: int) -> list["Site"]:
        """Share out the columns, for work that is long although the block is small."""

        def share(at: int) -> Iterator[tuple[int, tuple[int, range | Array]]]:
            for subset, (before, columns) in self.subsets.items():
                start = len(columns) * at // count
                stop = len(columns) * (at + 1) // count
                if stop > start:
                    yield subset, (before + start, columns[start:stop])

        return [replace(self, subsets=dict(share(at))) for at in range(count)]


@dataclass(frozen=True)
class Sites:
    """Makes the sites of one pass over some cells."""

    problem: Problem
    plan: Pass
    cells: Array

    def groups_in(self, rows: range) -> dict[int, tuple[int, Array]]:
        found = {}
        for group in self.plan.groups:
            members = self.problem.groups[group]
            start, stop = np.searchsorted(members, [rows.start, rows.stop])
            if stop > start:
                found[group] = int(start), members[start:stop] - rows.start
        return found

    def of_columns(self, selection: Selection, rows: range) -> list[Site]:
        """A site for each box of ``selection``."""
        problem = self.problem
        offsets = selection.offsets.tolist()
        groups = self.groups_in(rows)
        subsets: list[dict[int, tuple[int, range | Array]]] = [{} for _ in selection.boxes]
        for subset, columns in self._columns(selection).items():
            cuts = np.searchsorted(columns, offsets)
            for at in np.flatnonzero(np.diff(cuts)).tolist():
                own = columns[cuts[at] : cuts[at + 1]] - offsets[at]
                subsets[at][subset] = int(cuts[at]), _span(own)
        sites, absent = [], problem.absent_in(self.cells, rows)
        for at, (box, take) in enumerate(zip(selection.boxes, selection.takes, strict=True)):
            if selection.features is None:
                subsets[at][0] = offsets[at], range(grid.volume(box))
                mu = problem.mu[grid.slices(box)].ravel() if np.ndim(problem.mu) else problem.mu  # type: ignore[index]
                features = partial(grid.positions, box, problem.source.feature_shape)
                weights = (
                    None if problem.weights is None else problem.weights[grid.slices(box)].ravel()
                )
            else:
                own = selection.features[offsets[at] : offsets[at + 1]]
                mu, features = problem.mu_at(own), partial(np.asarray, own)
                weights = problem.weights_at(own)
            sites.append(
                Site(
                    self.cells, rows.start, groups, subsets[at], take, mu, features, absent, weights
                )
            )
        return sites

    def of_rows(self, blocks: list[range]) -> list[Site]:
        """A site for each of ``blocks``, with all the columns of the pass."""
        selection = self.plan.selection
        if selection.features is None:
            (site,) = self.of_columns(selection, range(0))
        else:
            subsets = {s: (0, _span(columns)) for s, columns in self._columns(selection).items()}
            mu = self.problem.mu_at(selection.features)
            features = partial(np.asarray, selection.features)
            site = Site(
                self.cells,
                0,
                {},
                subsets,
                None,
                mu,
                features,
                None,
                self.problem.weights_at(selection.features),
            )
        return [
            replace(
                site,
                first_row=rows.start,
                groups=self.groups_in(rows),
                absent=self.problem.absent_in(self.cells, rows),
            )
            for rows in blocks
        ]

    def _columns(self, selection: Selection) -> dict[int, Array]:
        if self.problem.subsets is None or len(self.plan.streamed) == 0:
            return {}
        columns = selection.columns(self.problem.subsets.take(self.plan.streamed))
        return {subset: columns[at] for at, subset in enumerate(self.plan.streamed.tolist())}


def _span(columns: Array) -> range | Array:
    """Increasing columns, as a range if they have no gaps."""
    whole = columns[-1] - columns[0] + 1 == len(columns)
    return range(int(columns[0]), int(columns[-1]) + 1) if whole else columns
