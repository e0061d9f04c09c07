"""The boxes of features that one pass reads, and where its subsets lie in them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdsign_dask.engine.blocks import grid
from hdsign_dask.engine.blocks.grid import Box
from hdsign_dask.engine.planning.problem import Problem, Subsets
from hdsign_dask.stats import Array


@dataclass(frozen=True)
class Selection:
    """The columns of a pass are those taken from its boxes, end to end."""

    boxes: list[Box]
    takes: list[Array | None]
    """The positions that are needed within each box, or None where all are."""
    features: Array | None = None
    """The flat feature position of each column. None where every feature is tested."""
    column_of: Array | None = None
    """The columns in the order of their features, if that is another order."""

    @cached_property
    def offsets(self) -> Array:
        """The first column of each box, and the end of the last."""
        pairs = zip(self.boxes, self.takes, strict=True)
        return np.cumsum([0, *(grid.volume(b) if t is None else len(t) for b, t in pairs)])

    def columns(self, subsets: Subsets) -> Subsets:
        """Return the same subsets as increasing columns of this pass."""
        assert self.features is not None
        if self.column_of is None:
            return Subsets(subsets.starts, _ranks(self.features, subsets.members))
        columns = self.column_of[_ranks(self.features[self.column_of], subsets.members)]
        owners = np.repeat(np.arange(len(subsets)), subsets.sizes)
        return Subsets(subsets.starts, columns[np.lexsort((columns, owners))])


def select(problem: Problem, features: Array | None, edges: grid.Edges) -> Selection:
    """Return boxes of the grid ``edges`` that cover increasing ``features``, less unused chunks."""
    if features is None:
        boxes = grid.boxes(edges)
        return Selection(boxes, [None] * len(boxes))
    source = problem.source
    fine = [np.union1d(*pair) for pair in zip(edges, source.feature_edges, strict=True)]
    places = np.unravel_index(features, source.feature_shape)
    chunks = tuple(
        axis.searchsorted(at, "right") - 1 for axis, at in zip(fine, places, strict=True)
    )
    touched = np.zeros([len(axis) - 1 for axis in fine], bool)
    touched[chunks] = True
    owner, boxes = np.zeros(touched.shape, np.int64), []
    for span in _touched_spans(touched, fine, edges):
        owner[span] = len(boxes)
        boxes.append(tuple(range(a[s.start], a[s.stop]) for a, s in zip(fine, span, strict=True)))
    owners = owner[chunks]
    order = np.argsort(owners, kind="stable")
    takes: list[Array | None] = []
    for box, own in zip(boxes, np.split(order, np.cumsum(np.bincount(owners))[:-1]), strict=True):
        within = [at[own] - span.start for at, span in zip(places, box, strict=True)]
        take = np.ravel_multi_index(within, [len(span) for span in box])
        size = grid.volume(box)
        takes.append(None if len(take) == size else np.asarray(take, np.min_scalar_type(-size)))
    return Selection(boxes, takes, features[order], np.argsort(order) if len(edges) > 1 else None)


def distinct(members: Array, n_features: int) -> Array:
    """Return the distinct values of ``members``, in order."""
    if n_features > 32 * len(members):
        ordered = np.sort(members)
        return ordered[np.diff(ordered, prepend=-1) > 0]
    seen = np.zeros(n_features, bool)
    seen[members] = True
    return np.flatnonzero(seen).astype(members.dtype)


def _ranks(ordered: Array, values: Array) -> Array:
    if ordered[-1] > 32 * len(values):
        return np.searchsorted(ordered, values)
    table = np.empty(ordered[-1] + 1, np.int32 if len(ordered) < 2**31 else np.int64)
    table[ordered] = np.arange(len(ordered))
    ranks: Array = table[values]
    return ranks


def _touched_spans(touched: Array, fine: grid.Edges, edges: grid.Edges) -> list[tuple[slice, ...]]:
    """Return each box of ``edges`` whole if all its chunks are touched, else its touched runs."""
    spans = []
    for box in grid.boxes([np.searchsorted(a, b) for a, b in zip(fine, edges, strict=True)]):
        inside = touched[grid.index(box)]
        if inside.all():
            spans.append(grid.index(box))
            continue
        for line in np.argwhere(inside.any(axis=-1)):
            lead = [slice(s.start + i, s.start + i + 1) for s, i in zip(box, line, strict=False)]
            turns = np.flatnonzero(np.diff(inside[tuple(line)], prepend=False, append=False))
            spans += [(*lead, slice(*run)) for run in (box[-1].start + turns).reshape(-1, 2)]
    return spans
