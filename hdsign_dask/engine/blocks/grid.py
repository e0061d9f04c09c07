"""Cut the axes of an array into boxes that respect its chunks."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hdsign_dask.stats import Array

Box = tuple[range, ...]
Edges = Sequence[Array]
"""For each axis, the positions where chunks start, and the end of the last."""


def edges_of(chunks: Sequence[Sequence[int]]) -> list[Array]:
    return [np.unique(np.cumsum([0, *sizes])) for sizes in chunks]


def regular_edges(shape: Sequence[int], chunk: Sequence[int]) -> list[Array]:
    return [np.append(np.arange(0, n, max(c, 1)), n) for n, c in zip(shape, chunk, strict=True)]


def edges_from(all_boxes: Sequence[Box]) -> list[Array]:
    """Return the grid that a full list of boxes comes from."""
    axes = zip(*all_boxes, strict=True)
    return [np.array(sorted({0, *(span.stop for span in spans)})) for spans in axes]


def extents(edges: Edges) -> list[int]:
    """Return the longest piece on each axis."""
    return [int(np.diff(axis).max(initial=1)) for axis in edges]


def cut(edges: Edges, target: int, most: int) -> list[Array]:
    """Return a grid that fuses chunks up to ``target`` entries and splits those
    of over ``most``.
    """
    sizes, result = extents(edges), list(edges)
    most = max(most, 1)
    if math.prod(sizes) > most:
        for axis in range(len(edges)):
            longest = max(1, most // math.prod(sizes[:axis] + sizes[axis + 1 :]))
            if longest < sizes[axis]:
                result[axis] = _split(edges[axis], longest)
                sizes[axis] = longest
        return result
    for axis in reversed(range(len(edges))):
        factor = max(1, min(target, most) // math.prod(sizes))
        result[axis] = np.append(edges[axis][:-1:factor], edges[axis][-1])
        sizes[axis] = extents([result[axis]])[0]
    return result


def _split(edges: Array, longest: int) -> Array:
    pieces = [
        start + np.arange(count := -(-(stop - start) // longest)) * (stop - start) // count
        for start, stop in itertools.pairwise(edges.tolist())
    ]
    return np.concatenate([*pieces, edges[-1:]])


def boxes(edges: Edges) -> list[Box]:
    """Return all boxes of a grid, in row-major order."""
    spans = [[range(*ends) for ends in itertools.pairwise(axis.tolist())] for axis in edges]
    return list(itertools.product(*spans))


def volume(box: Box) -> int:
    return math.prod(len(span) for span in box)


def index(box: Box, origin: Box | None = None) -> tuple[slice, ...]:
    """Return ``box`` as an index into the whole array, or into the array that holds ``origin``."""
    starts = [0] * len(box) if origin is None else [span.start for span in origin]
    return tuple(slice(s.start - at, s.stop - at) for s, at in zip(box, starts, strict=True))


def box_around(key: Any, shape: Sequence[int]) -> Box:
    """Return the smallest box that holds what an index of integers and slices picks."""
    spans = []
    for size, at in itertools.zip_longest(shape, key if isinstance(key, tuple) else (key,)):
        asked = range(size)[slice(None) if at is None else at]
        ends = [asked] if isinstance(asked, int) else [*asked[:1], *asked[-1:]]
        spans.append(range(min(ends), max(ends) + 1) if ends else range(0))
    return tuple(spans)


def positions(box: Box, shape: Sequence[int]) -> Array:
    """Return the flat positions of a box's entries in an array of ``shape``."""
    flat = np.zeros(1, np.int64)
    for span, size in zip(box, shape, strict=True):
        flat = (flat[:, None] * size + np.arange(span.start, span.stop)).ravel()
    return flat


def chunks_under(box: Box, edges: Edges) -> Box:
    """Return the numbers of the chunks that ``box`` touches, on each axis."""
    return tuple(
        range(int(axis.searchsorted(span.start, "right")) - 1, int(axis.searchsorted(span.stop)))
        for span, axis in zip(box, edges, strict=True)
    )


def cover(box: Box, edges: Edges) -> list[Array]:
    """Return the edges of the chunks that ``box`` touches."""
    under = chunks_under(box, edges)
    return [axis[span.start : span.stop + 1] for span, axis in zip(under, edges, strict=True)]


def covered_volume(box: Box, edges: Edges) -> int:
    return math.prod(int(axis[-1] - axis[0]) for axis in cover(box, edges))


def overlap(first: Box, second: Box) -> Box:
    return tuple(
        range(max(a.start, b.start), min(a.stop, b.stop))
        for a, b in zip(first, second, strict=True)
    )


def spans(sizes: Array, width: int, count: int) -> Iterator[slice]:
    """Yield runs of at most ``count`` items whose sizes add up to at most ``width``, or of one
    item.
    """
    ends, start = np.cumsum(sizes), 0
    while start < len(sizes):
        full = int(np.searchsorted(ends, ends[start] - sizes[start] + width, "right"))
        stop = max(start + 1, min(full, start + count))
        yield slice(start, stop)
        start = stop
