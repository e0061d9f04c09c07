"""Small subsets: keep the columns that a pass needs, and test batches of subsets in memory."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Part
from hdsign_dask.engine.blocks.grid import spans
from hdsign_dask.engine.blocks.readers import copy_columns
from hdsign_dask.engine.blocks.scratch import Strip
from hdsign_dask.engine.planning.problem import Subsets
from hdsign_dask.engine.planning.selection import distinct
from hdsign_dask.engine.planning.shuffle import Shard
from hdsign_dask.engine.reducers import competitive, gram, in_one_piece, per_feature
from hdsign_dask.engine.reducers.catalogue import reducer_of
from hdsign_dask.engine.reducers.summary import Counts
from hdsign_dask.engine.reducers.sweeper import InMemory, Test
from hdsign_dask.engine.routes import block_index
from hdsign_dask.engine.routes.block_index import BlockIndex
from hdsign_dask.engine.routes.stage import Stage
from hdsign_dask.engine.runtime.graph import Ref
from hdsign_dask.stats import Array
from hdsign_dask.stats.models import is_wide
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.sign_flips import RESAMPLING_LIMIT
from hdsign_dask.stats.results import Job, Results, merge


@dataclass(frozen=True)
class Batch:
    """Some subsets that one task tests, from a table with their columns end to end."""

    ids: Array
    subsets: Subsets
    """Their members, as columns of all the pass's pieces end to end."""
    piece_starts: Array
    """The first such column of each piece that the task is given."""
    index: BlockIndex
    """The index of the table. The task fills in its ``subsets`` and ``features``."""
    options: Options


@dataclass(frozen=True)
class _Unread:
    """A piece whose columns stay in scratch space until a batch asks for some."""

    strip: Strip
    columns: Array


def lay_out(stage: Stage) -> list[Ref]:
    """Return the tasks that give the `Results` of the stage's gathered subsets."""
    graph, problem, plan, source = stage.graph, stage.problem, stage.plan, stage.problem.source
    width = plan.batch_bytes // (len(stage.slices) * source.n_rows * source.itemsize)
    count = min(
        problem.tests_a_batch // (len(stage.slices) * len(plan.groups)),
        -(-len(plan.gathered) * len(plan.slice_boxes) // (4 * plan.parallel)),
    )
    results = []
    for shard in _gathered(stage).dealt(graph, plan.shard_columns):
        subsets, starts, features = shard.subsets, shard.starts, graph.data(shard.features)
        for span in spans(subsets.sizes, width, count):
            members = subsets.members[subsets.starts[span.start] : subsets.starts[span.stop]]
            touched = distinct(np.searchsorted(starts, members, "right") - 1, len(starts))
            index = block_index.of_features(
                problem, plan, stage.slices, shard.features[members], {}
            )
            index = replace(index, features=partial(np.zeros, 0))  # They would double the graph.
            own = Subsets.of_sizes(subsets.sizes[span], members)
            batch = Batch(shard.ids[span], own, starts[touched], index, problem.options)
            pieces = [shard.pieces[at] for at in touched.tolist()]
            results.append(graph.add(_test_batch, batch, features, *pieces))
    return results


def _gathered(stage: Stage) -> Shard:
    """Return all the gathered subsets, with a piece for each block that they touch."""
    problem, graph, ids, strips = stage.problem, stage.graph, stage.plan.gathered, stage.strips
    selection = stage.plan.selection if strips is None else strips.layout.selection
    assert problem.subsets is not None
    assert selection.features is not None
    ids = ids[problem.subsets.by_first_feature(ids)]
    subsets = selection.columns(problem.subsets.take(ids))
    needed = distinct(subsets.members, int(selection.offsets[-1]))
    starts, pieces = np.searchsorted(needed, selection.offsets), []
    if len(needed) < selection.offsets[-1]:  # The selection has other subsets' columns too.
        subsets = Subsets(subsets.starts, np.searchsorted(needed, subsets.members))
    for at in np.flatnonzero(np.diff(starts)).tolist():
        columns = needed[starts[at] : starts[at + 1]] - int(selection.offsets[at])
        if strips is None:
            columns = columns if (take := selection.takes[at]) is None else take[columns]
            pieces.append(graph.add(_piece, stage.sole_use(stage.reads[at]), columns))
        else:
            fetch = _unread_piece if strips.layout.is_direct else _kept_piece
            pieces.append(graph.add(fetch, strips.refs[at], columns, stage.after))
    return Shard(ids, subsets, selection.features[needed], pieces, np.unique(starts))


def _piece(raw: Array, columns: Array) -> Array:
    """Return the needed columns of a block as (slices, columns, rows), each one contiguous."""
    piece = np.empty((len(raw), len(columns), raw.shape[1]), raw.dtype)
    copy_columns(raw, columns, piece)
    return piece


def _kept_piece(strip: Strip, columns: Array, _after: object) -> Array:
    return strip.take(columns)


def _unread_piece(strip: Strip, columns: Array, _after: object) -> _Unread:
    return _Unread(strip, columns)


def _test_batch(batch: Batch, positions: Array, *pieces: Array | _Unread) -> Results:
    """Return the batch's results. ``positions`` has the feature of each column of the pieces."""
    table, results = _collect(batch, pieces), list[Results]()
    features = cache(partial(positions.take, batch.subsets.members))
    index = replace(batch.index, subsets={0: (0, range(table.shape[1]))}, features=features)
    for (slice_, group, _), whole in index.parts(table.transpose(0, 2, 1)):
        jobs = (Job(slice_, group, subset) for subset in batch.ids.tolist())
        tests = [Test(job, whole.rows, whole.options, whole.slab_entries) for job in jobs]
        options = batch.options.for_group(slice_, group)
        if options.competitive:
            results.append(competitive.of_batch(tests, whole, batch.subsets.starts))
        for span in spans(batch.subsets.sizes, table.shape[1], gram.stack_size(tests[0])):
            edges = batch.subsets.starts[span.start : span.stop + 1].tolist()
            results += _test_stack(tests[span], whole, edges, options)
    return merge(*results)


def _collect(batch: Batch, pieces: tuple[Array | _Unread, ...]) -> Array:
    """Return the batch's table, (slices, members, rows), with each subset's members together."""
    members = batch.subsets.members
    order = np.argsort(members)
    cuts = [*np.searchsorted(members, batch.piece_starts, sorter=order), len(order)]
    table = None
    for at, piece in enumerate(pieces):
        places = order[cuts[at] : cuts[at + 1]]
        wanted = members[places] - batch.piece_starts[at]
        if isinstance(piece, _Unread):
            taken = piece.strip.take(piece.columns[wanted])
        else:
            taken = piece.take(wanted, axis=1)
        if table is None:
            table = np.empty((len(taken), len(members), taken.shape[2]), taken.dtype)
        table = table.astype(np.result_type(table, taken), copy=False)
        table[:, places] = taken
    assert table is not None
    return table


def _test_stack(
    tests: list[Test], whole: Part, edges: list[int], options: Options
) -> Iterator[Results]:
    """Yield the results of neighbouring subsets, which have the columns between ``edges``."""
    wide, plain = is_wide(len(whole.rows), np.diff(edges), options), None
    if wide.all() and not (options.fits_scales or options.weighted):
        plain = gram.of_small_subsets(whole, edges)
    # The per-feature pass comes first, since finishing overwrites the Gram matrices.
    if options.other_alternatives or options.leading:
        yield from _per_feature(tests, whole, edges, options.for_features, plain)
    if plain is not None:
        yield gram.finish_stack(tests, *plain, None)
        return
    parts = _parts(whole, edges)
    if len(some := np.flatnonzero(wide).tolist()):
        stack = InMemory([tests[at] for at in some], [parts[at] for at in some])
        yield reducer_of("wide", options).reduce(stack)
    tall = (
        in_one_piece.reduce if in_one_piece.serves(options) else reducer_of("tall", options).reduce
    )
    for at in np.flatnonzero(~wide).tolist():
        yield tall(InMemory([tests[at]], [parts[at]]))


def _per_feature(
    tests: list[Test],
    whole: Part,
    edges: list[int],
    options: Options,
    plain: tuple[Array, list[Counts]] | None,
) -> Iterator[Results]:
    """Yield the per-feature results of each test. Small Gram matrices give all fits at once."""
    tests = [test._replace(options=options) for test in tests]
    small = len(whole.rows) <= RESAMPLING_LIMIT
    fits = per_feature.fit_small_subsets(tests, *plain) if plain is not None and small else None
    for at, part in enumerate(_parts(replace(whole, options=options), edges)):
        sweeper = InMemory([tests[at]], [part])
        fitted = None if fits is None else sweeper.given([per_feature.Fitted(fits[at])])
        yield per_feature.reduce(sweeper, fitted)


def _parts(whole: Part, edges: list[int]) -> list[Part]:
    return [replace(whole, columns=range(*ends)) for ends in itertools.pairwise(edges)]
