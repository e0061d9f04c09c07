"""The wide route: each column block gives a partial Gram matrix, and these add up."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hdsign_dask.engine.blocks.cleaning import Part, check_squares
from hdsign_dask.engine.kinds.scaling import Counts, annotate, fit_on_columns, scaled, scaled_slabs
from hdsign_dask.engine.planning.problem import Job
from hdsign_dask.engine.routes.findings import Findings, merge
from hdsign_dask.engine.routes.sweeps import Setting, Stage, add, add_all
from hdsign_dask.engine.runtime.graph import Ref
from hdsign_dask.stats import Array
from hdsign_dask.stats.diagonal import ByRows
from hdsign_dask.stats.one_sample.gram import from_grams
from hdsign_dask.stats.one_sample.leave_two_out import PairFits, Products, from_products
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.outcome import Verdicts


class Gram(NamedTuple):
    matrix: Array
    """Its diagonal carries the marks of `Clean.marked`."""
    counts: Counts


def lay_out(stage: Stage) -> list[Ref]:
    """Tasks that give the `Findings` of the streamed jobs."""
    lanes = stage.plan.lanes
    options, graph = stage.problem.options, stage.graph
    by_pairs = options.scale == "leave_two_out"
    shares = -(-lanes // len(stage.sites)) if by_pairs else 1
    fits = fit_on_columns(stage, shares)
    totals = stage.sweep(pair_products if by_pairs else gram, fits, shares=shares)
    findings = []
    for group, jobs in itertools.groupby(stage.jobs, key=lambda job: job.group):
        own, rows = list(jobs), stage.problem.groups[group]
        step = min(-(-len(own) // lanes), 256)
        findings += [
            graph.add(_finish, own[at : at + step], rows, stage.setting, totals, fits)
            for at in range(0, len(own), step)
        ]
    return findings


def gram(part: Part, setting: Setting, fit: ByRows | None) -> Gram:
    # Each product ends in O(n²) work, which a slab twice as wide as it is high makes negligible.
    n, total = len(part.rows), None
    entries = setting.slab_entries // (1 if fit is None else 4)  # Scaling passes over it again.
    for slab in part.column_slabs(max(entries, 2 * n * n)):
        product, counts = _product(slab, setting, fit)
        if total is not None:
            product += total.matrix
            counts = add(total.counts, counts)
        total = Gram(product, counts)
    assert total is not None
    return total


def _product(slab: Part, setting: Setting, fit: ByRows | None) -> Gram:
    policy = setting.options.nan_policy
    if fit is None and policy == "raise":  # The diagonal shows a bad value without another pass.
        clean = slab.centred()
        product = clean.x @ clean.x.T
        counts = Counts(clean.n_features, 0, clean.has_negative)
        if not np.isfinite(product.trace()):
            slab.clean(policy)  # Raises, with the place of the value.
    else:
        clean, counts, _ = scaled(slab, policy, fit)
        product = clean.x @ clean.x.T
    clean.marked(product.reshape(-1)[:: len(product) + 1])
    return Gram(product, counts)


def pair_products(part: Part, setting: Setting, fits: PairFits) -> tuple[Products, Counts]:
    """The products of the leave-two-out test, and the counts before it leaves out features."""
    slabs = scaled_slabs(part, setting, None)
    total: tuple[Products, Counts] = add_all((fits.products(c.x), n) for c, n, _ in slabs)
    return total


def stack_size(n: int, setting: Setting) -> int:
    """How many tests to finish together, so that they share the cost of each NumPy call."""
    options = setting.options
    flipped = options.shared_flips * len(options.weights) * options.n_resamples // 8
    return 1 if options.scale != "none" else max(1, setting.slab_entries // max(n * n, flipped))


def finish_all(
    totals: Iterator[tuple[Job, Any, Any]], rows: Array, setting: Setting
) -> Iterator[Findings]:
    """Finish (job, total, fit) of one group."""
    options = setting.options
    while stack := list(itertools.islice(totals, stack_size(len(rows), setting))):
        jobs, sums, fits = zip(*stack, strict=True)
        if options.scale == "leave_two_out":
            yield Findings.of(jobs, _finish_pairs(sums[0], fits[0], rows, options))
        else:
            grams, counts = zip(*sums, strict=True)
            yield finish_grams(jobs, np.stack(grams), counts, fits[0], rows, options)


def finish_grams(
    jobs: Sequence[Job],
    grams: Array,
    counts: Sequence[Counts],
    fit: ByRows | None,
    rows: Array,
    options: Options,
) -> Findings:
    check_squares(grams.diagonal(axis1=1, axis2=2), [job.cell for job in jobs], rows)
    verdicts = from_grams(grams, np.array([one.used for one in counts]), rows, options)
    return Findings.of(jobs, annotate(verdicts, counts, fit, options))


def _finish_pairs(
    total: tuple[Products, Counts], fits: PairFits, rows: Array, options: Options
) -> Verdicts:
    products, present = total
    counts = Counts(products.n_features, present.used - products.n_features, present.negative)
    return annotate(from_products(fits, products, rows, options), [counts], fits, options)


def _finish(
    jobs: list[Job], rows: Array, setting: Setting, totals: dict[Job, Any], fits: Any
) -> Findings:
    return merge(
        *finish_all(((job, totals[job], fits and fits[job]) for job in jobs), rows, setting)
    )
