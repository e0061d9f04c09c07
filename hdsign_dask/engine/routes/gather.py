"""Small subsets: keep the columns that a pass needs, and test batches of subsets in memory."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from hdsign_dask.engine.blocks import picking
from hdsign_dask.engine.blocks.cleaning import Part
from hdsign_dask.engine.kinds.catalogue import kind_of
from hdsign_dask.engine.kinds.features import follow
from hdsign_dask.engine.kinds.kind import Case, Setting
from hdsign_dask.engine.kinds.scaling import Counts, fit_in_memory, residuals
from hdsign_dask.engine.planning.memory import is_wide
from hdsign_dask.engine.planning.problem import Job, Subsets
from hdsign_dask.engine.planning.selection import distinct
from hdsign_dask.engine.planning.shuffle import Shard, spans
from hdsign_dask.engine.routes import tall, wide
from hdsign_dask.engine.routes.findings import Findings, merge
from hdsign_dask.engine.routes.sweeps import Stage
from hdsign_dask.engine.runtime.graph import Ref
from hdsign_dask.stats import Array
from hdsign_dask.stats.checks import Clues
from hdsign_dask.stats.precision import inner_products
from hdsign_dask.stats.pvalues.calibration import RESAMPLING_LIMIT

_MOST_TESTS_A_BATCH, _MOST_TESTS_A_CAST = 256, 32


@dataclass(frozen=True)
class _Batch:
    ids: Array
    subsets: Subsets
    """Members as rows of the pass's pieces, end to end."""
    mu: float | Array
    piece_starts: Array
    cells: Array
    groups: dict[int, Array]
    absent: Array | None
    weights: Array | None


def lay_out(stage: Stage) -> list[Ref]:
    """Tasks that give the `Findings` of the gathered subsets."""
    lanes = stage.plan.lanes
    problem, plan, source = stage.problem, stage.plan, stage.problem.source
    groups = {group: problem.groups[group] for group in plan.groups}
    findings = []
    absent = problem.absent_in(stage.cells, range(source.n_rows))
    width = plan.batch_bytes // (len(stage.cells) * source.n_rows * source.itemsize)
    count = min(
        _MOST_TESTS_A_BATCH // (len(stage.cells) * len(groups)),
        -(-len(plan.gathered) * len(plan.cell_boxes) // (4 * lanes)),
    )
    for shard in _gathered(stage).dealt(stage.graph, plan.shard_columns):
        subsets, starts, features = shard.subsets, shard.starts, stage.graph.data(shard.features)
        for span in spans(subsets.sizes, width, count):
            members = subsets.members[subsets.starts[span.start] : subsets.starts[span.stop]]
            touched = distinct(np.searchsorted(starts, members, "right") - 1, len(starts))
            own = Subsets.of_sizes(subsets.sizes[span], members)
            places = shard.features[members]
            mu, weights = problem.mu_at(places), problem.weights_at(places)
            batch = _Batch(
                shard.ids[span], own, mu, starts[touched], stage.cells, groups, absent, weights
            )
            pieces = [shard.pieces[at] for at in touched.tolist()]
            findings.append(stage.graph.add(_test_batch, batch, stage.setting, features, *pieces))
    return findings


def _gathered(stage: Stage) -> Shard:
    """All the gathered subsets, with a piece for each block that they touch."""
    problem, selection, ids = stage.problem, stage.plan.selection, stage.plan.gathered
    assert problem.subsets is not None
    assert selection.features is not None
    ids = ids[problem.subsets.by_first_feature(ids)]
    subsets = selection.columns(problem.subsets.take(ids))
    needed = distinct(subsets.members, int(selection.offsets[-1]))
    starts, pieces = np.searchsorted(needed, selection.offsets), []
    if len(needed) < selection.offsets[-1]:  # The pass has columns for large subsets too.
        subsets = Subsets(subsets.starts, np.searchsorted(needed, subsets.members))
    for at in np.flatnonzero(np.diff(starts)).tolist():
        columns = needed[starts[at] : starts[at + 1]] - int(selection.offsets[at])
        take = selection.takes[at]
        columns = columns if take is None else take[columns]
        raw = stage.sole_use(stage.reads[at])
        pieces.append(stage.graph.add(_piece, raw, columns, stage.setting.large))
    features = selection.features[needed]
    return Shard(ids, subsets, features, pieces, np.unique(starts))


def _piece(raw: Array, columns: Array, large: bool) -> Array:
    """The needed columns of a block as (cells, columns, rows), so that each is contiguous."""
    piece = np.empty((len(raw), len(columns), raw.shape[1]), raw.dtype)
    for values, out in zip(raw, piece, strict=True):
        picking.turn(values, columns, out, large)
    return piece


def _test_batch(batch: _Batch, setting: Setting, positions: Array, *pieces: Array) -> Findings:
    """``positions`` has the flat feature position of each row of the pieces."""
    table, findings = _collect(batch, pieces, setting.large), []
    sizes = batch.subsets.sizes
    features = cache(partial(positions.take, batch.subsets.members))
    for (at, cell), (group, rows) in itertools.product(
        enumerate(batch.cells.tolist()), batch.groups.items()
    ):
        absent = None if batch.absent is None else batch.absent[at]
        whole = Part(
            table[at].T,
            rows,
            range(table.shape[1]),
            batch.mu,
            cell,
            0,
            features,
            absent,
            batch.weights,
        )
        jobs = [Job(cell, group, subset) for subset in batch.ids.tolist()]
        for span in spans(sizes, table.shape[1], wide.stack_size(len(rows), setting)):
            edges = batch.subsets.starts[span.start : span.stop + 1].tolist()
            findings += _test_stack(jobs[span], whole, edges, setting)
    return merge(*findings)


def _test_stack(jobs: list[Job], whole: Part, edges: list[int], setting: Setting) -> list[Findings]:
    """Test neighbouring subsets, which have the columns between ``edges``."""
    options, rows = setting.options, whole.rows
    by_gram = is_wide(len(rows), np.diff(edges), options)
    if not (options.fits_scales or options.weighted) and by_gram.all():
        plain = _plain_grams(whole, edges, setting)
        if plain is not None:  # Finishing overwrites the matrices, so it comes last.
            followed = _followed(jobs, _parts(whole, edges), setting, plain[0])
            return [*followed, wide.finish_stack(jobs, rows, options, *plain, None)]
    parts = list(_parts(whole, edges))
    totals = (_total(jobs[at], parts[at], setting) for at in np.flatnonzero(by_gram))
    return [
        *wide.finish_all(totals, rows, setting),
        *(tall.InMemory(parts[at], setting).findings(jobs[at]) for at in np.flatnonzero(~by_gram)),
        *_followed(jobs, parts, setting),
    ]


def _parts(whole: Part, edges: list[int]) -> Iterator[Part]:
    return (replace(whole, columns=range(*ends)) for ends in itertools.pairwise(edges))


def _followed(
    jobs: list[Job], parts: Iterable[Part], setting: Setting, grams: Array | None = None
) -> list[Findings]:
    if (options := setting.options.follow) is None:
        return []
    parts, setting = list(parts), replace(setting, options=options)
    weighed, weigh = [None] * len(jobs), kind_of(options).weigh_grams
    if grams is not None and weigh is not None and len(parts[0].rows) <= RESAMPLING_LIMIT:
        weighed = weigh([Case(part.cell, part.rows, options) for part in parts], grams, None)
    tests = zip(jobs, parts, weighed, strict=True)
    found = {job: follow(tall.InMemory(part, setting), known) for job, part, known in tests}
    return [Findings.followed(found, options)]


def _plain_grams(
    whole: Part, edges: list[int], setting: Setting
) -> tuple[Array, list[Counts]] | None:
    """With few casts and one check for all, or None if some value or radius needs a closer look.

    Threads queue for the interpreter between NumPy calls, so there must be few for each subset.
    """
    n, sizes, clues = len(whole.rows), np.diff(edges), Clues(0)
    grams, tallies = np.empty((len(sizes), n, n)), np.empty((len(sizes), 3, n))
    tallies[:, 1:] = sizes[:, None, None]
    for span in spans(sizes, setting.slab_entries // 4 // n, _MOST_TESTS_A_CAST):
        first = edges[span.start]
        slab = replace(whole, columns=range(first, edges[span.stop]))
        clean = residuals(slab.centred(), whole.rows, setting.options)
        clues |= slab.clues(clean.has_negative)
        tallies[span, 0] = np.eye(len(sizes[span])).repeat(sizes[span], axis=1) @ clean.x.T
        for at in range(span.start, span.stop):
            x = clean.x[:, edges[at] - first : edges[at + 1] - first]
            if setting.options.single:
                grams[at] = inner_products(x, x, single=True)
            else:
                np.matmul(x, x.T, out=grams[at])
    squares = grams.reshape(len(grams), -1)[:, :: n + 1]
    sound = (squares > 0) & (squares < np.inf)
    if setting.options.design is not None:
        sound[:, setting.options.design.on(whole.rows, clean.omitted_rows).unused] = True
    if clean.omitted_rows is not None:
        squares[:, clean.omitted_rows], sound[:, clean.omitted_rows] = np.nan, True
        tallies[:, 0, clean.omitted_rows] = np.nan
    counts = [Counts(p, 0, clues, own) for p, own in zip(sizes.tolist(), tallies, strict=True)]
    return (grams, counts) if sound.all() else None


def _collect(batch: _Batch, pieces: tuple[Array, ...], large: bool) -> Array:
    """(cells, members, rows), with each subset's members together."""
    members = batch.subsets.members
    order = np.argsort(members)
    cuts = [*np.searchsorted(members, batch.piece_starts, sorter=order), len(order)]
    dtype = np.result_type(*{piece.dtype for piece in pieces})
    table = np.empty((len(batch.cells), len(members), pieces[0].shape[2]), dtype)
    for at, piece in enumerate(pieces):
        places = order[cuts[at] : cuts[at + 1]]
        wanted = members[places] - batch.piece_starts[at]
        for columns, out in zip(piece, table, strict=True):
            picking.move(columns, wanted, out, places, large)
    return table


def _total(job: Job, part: Part, setting: Setting) -> tuple[Any, ...]:
    kind = kind_of(setting.options)
    fit = fit_in_memory(part, setting.options, kind.start_fit)
    return job, *kind.wide.kernel(part, setting, fit), fit
