"""The tasks that take whole columns from scratch space in place of the store."""

from functools import partial
from operator import call
from typing import NamedTuple

from hdsign_dask.engine.blocks import grid
from hdsign_dask.engine.blocks.grid import Box
from hdsign_dask.engine.blocks.scratch import Scratch, Strip
from hdsign_dask.engine.planning.plan import Plan, ScratchLayout
from hdsign_dask.engine.runtime.graph import Graph, Ref
from hdsign_dask.stats import Array


class Strips(NamedTuple):
    """The columns of one box of slices, as they are kept in scratch space."""

    layout: ScratchLayout
    refs: list[Ref]
    """The task that gives the `Strip` of each box of the layout's selection."""

    @staticmethod
    def of(graph: Graph, plan: Plan, slices: Box, scratch: Scratch, name: str) -> "Strips":
        """Add those tasks. They read nothing, since a strip is filled when it is first used."""
        layout, source, refs = plan.scratch, plan.problem.source, []
        assert layout is not None
        for at, box in enumerate(layout.selection.boxes):
            reads = [source.read_later(graph, (*slices, rows, *box), None) for rows in layout.rows]
            wanted = layout.selection.takes[at]
            refs.append(
                graph.add(Strip, scratch, f"{name}-{at}", wanted, *map(graph.inlined, reads))
            )
        return Strips(layout, refs)

    def read(self, graph: Graph, features: Box, after: Ref | None, later: bool) -> Ref:
        """Add a task that gives a box of whole columns, or a function to read it ``later``.

        The box must lie within one strip, and that must hold all of its own box.
        """
        boxes = self.layout.selection.boxes
        at = next(at for at, box in enumerate(boxes) if grid.overlap(box, features) == features)
        inside = tuple(range(span.start, span.stop) for span in grid.index(features, boxes[at]))
        arguments = self.refs[at], inside, [len(span) for span in boxes[at]], after
        return graph.add(partial if later else call, _read, *arguments, named=_read)


def _read(strip: Strip, inside: Box, shape: list[int], _after: object) -> Array:
    return strip.take(grid.positions(inside, shape)).transpose(0, 2, 1)
