"""From the terms of a question to its design, and to the design of each contrast."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hdsign_dask.errors import InputError
from hdsign_dask.stats.design import ONE_SAMPLE, Design
from hdsign_dask.stats.terms import Term

_MOST_CONTRASTS = 1000


def design_from(terms: Sequence[Term], unit: Term | None, related: bool) -> Design:
    """Return the design that tests the first of ``terms``, or one sample if there is none.

    An interaction is adjusted for both of its main effects.
    """
    if not terms:
        alone = Design(ONE_SAMPLE.tested, compares=False, unit=unit, related=related)
        return ONE_SAMPLE if unit is None else alone
    tested, *covariates = terms
    if tested.times is None:
        return Design(tested, tuple(covariates), unit=unit, related=related)
    names = {part.name for part in tested.parts}
    covariates = [*tested.parts, *(term for term in covariates if term.name not in names)]
    return Design(tested, tuple(covariates), cells=_cells(tested.parts), unit=unit, related=related)


def contrasts_of(design: Design, kind: str) -> tuple[Design, ...]:
    """Return a design for each group against the ``reference``, or for all ``pairs`` of groups."""
    groups = design.tested.parts[0]
    if groups.levels is None:
        raise InputError(
            f"contrasts needs groups, and {groups.name!r} holds numbers, so it is a trend. If they "
            f"are codes for groups, name it in categorical (--categorical {groups.name})."
        )
    used = np.unique(groups.values[~np.isnan(groups.values)]).astype(int).tolist()
    count = len(used) - 1 if kind == "reference" else len(used) * (len(used) - 1) // 2
    if count > _MOST_CONTRASTS:
        raise InputError(
            f"{groups.name!r} has {len(used):,} groups, which gives {count:,} contrasts; the limit "
            f"is {_MOST_CONTRASTS:,}."
        )
    pairs = itertools.islice(itertools.combinations(used, 2), count)
    return tuple(_contrast(design, *pair) for pair in pairs)


def _contrast(design: Design, first: int, second: int) -> Design:
    """Return the design that tests group ``second`` against ``first``, adjusted for the others."""
    groups, times = design.tested.parts[0], design.tested.times
    assert groups.levels is not None
    codes, levels = groups.values, (groups.levels[first], groups.levels[second])
    missing, is_inside = 0 * codes, np.isin(codes, (first, second))
    tested = Term(groups.name, (codes == second) + missing, levels, times)
    others = Term(groups.name, np.where(is_inside, first, codes), groups.levels, times)
    pair = Term(groups.name, np.where(is_inside, tested.values, 2 + missing), levels)
    return Design(
        tested,
        (*design.covariates, others),
        cells=_cells([pair, *filter(None, [times])]),
        unit=design.unit,
        related=design.related,
        contrast=f"{levels[1]} vs {levels[0]}",
    )


def _cells(terms: Sequence[Term]) -> Term | None:
    """Return the combinations of those of one or two terms that are categories, if any is."""
    grouped = [term for term in terms if term.levels is not None]
    if len(grouped) < 2:
        return grouped[0] if grouped else None
    first, second = grouped
    levels = itertools.product(first.levels or (), second.levels or ())
    values = first.values * len(second.levels or ()) + second.values
    name = f"{first.name}:{second.name}"
    return replace(first, name=name, values=values, levels=tuple(map(":".join, levels)))
