"""Why a design cannot be tested, and what would mend it."""

import itertools

import numpy as np

from hdsign_dask.analysis.question.design_words import tested_name
from hdsign_dask.errors import listing
from hdsign_dask.stats.design import MIN_UNITS, Design, DesignMatrices, Flaw


def cause_of(matrices: DesignMatrices) -> str:
    """Return why a test's design has its flaw, and what would mend it."""
    if matrices.flaw in (Flaw.ONE_UNIT, Flaw.TOO_FEW_UNITS):
        return _cause_in_units(matrices)
    design, counts = matrices.design, matrices.counts(matrices.given)
    name, n = tested_name(design), len(matrices.given)
    if matrices.flaw is Flaw.ONE_VALUE:
        return _cause_of_one_value(matrices)
    if empty := _empty_cells(matrices):
        return (
            f"The interaction {name!r} cannot be estimated: no sample is in {listing(empty)}. "
            "Leave out a level, so that every combination of the others has samples."
        )
    if matrices.flaw is Flaw.GROUP_OF_ONE:
        alone = [level for level, size in (counts | matrices.counts()).items() if size == 1]
        why = " that its covariates do not fit exactly" * (
            len(matrices) < n and 1 not in counts.values()
        )
        who = (
            f"Group {listing(alone)} of {name!r} has"
            if alone
            else f"The trend in {name!r} rests on"
        )
        return f"{who} only one sample{why}; a group needs at least two. Leave it out or merge it."
    if matrices.flaw is Flaw.CONFOUNDED:
        return (
            f"{name!r} is confounded with {_confounders(matrices)}: the covariates explain it, "
            "wholly or for some group, so its own effect cannot be told apart."
        )
    columns = matrices.basis.shape[1] + n - len(matrices) - 1
    widest = max(design.covariates, key=lambda term: len(term.levels or ()), default=None)
    if widest is None:
        return f"Too few samples: {n} cannot tell a shift in {name!r} from their own scatter."
    hint = f" {widest.name!r} has {len(widest.levels)} categories." if widest.levels else ""
    return f"Too few samples for the covariates: {n} samples, {columns} covariate column(s).{hint}"


def _cause_of_one_value(matrices: DesignMatrices) -> str:
    design, given = matrices.design, matrices.rows[matrices.given]
    name, groups = design.tested.name, list(matrices.counts(matrices.given))
    if design.contrast and not groups:
        return f"{name!r} has neither group, so there is nothing to compare."
    for part in design.tested.parts if design.tested.times and not design.contrast else ():
        if len(codes := np.unique(part.values[given])) < 2:
            name, groups = part.name, [part.levels[int(one)] for one in codes if part.levels]
    found = f"only one group, {listing(groups)}" if groups else "only one value"
    return f"{name!r} has {found if len(given) else 'no value'}, so there is nothing to compare."


def _empty_cells(matrices: DesignMatrices) -> list[str]:
    """Return the combinations of an interaction's categories that no sample has."""
    (first, *others), given = matrices.design.tested.parts, matrices.rows[matrices.given]
    if not (others and first.levels and others[0].levels):
        return []
    present = (
        [(part.levels or ())[int(code)] for code in np.unique(part.values[given])]
        for part in (first, *others)
    )
    counts = matrices.counts(matrices.given)
    return [cell for cell in map(":".join, itertools.product(*present)) if cell not in counts]


def _cause_in_units(matrices: DesignMatrices) -> str:
    design, count = matrices.design, matrices.n_independent
    name = tested_name(design)
    assert design.unit is not None
    if matrices.flaw is Flaw.ONE_UNIT:
        each = zip(matrices.counts(), matrices.unit_counts, strict=True)
        return (
            f"Group {listing(level for level, units in each if units == 1)} of {name!r} "
            f"lies in a single unit of {design.unit.name!r}, so its shift cannot be told from that "
            "unit's own. A group needs at least two units."
        )
    if not design.compares:
        return f"The test needs at least {MIN_UNITS} units, and {design.unit.name!r} has {count}."
    return (
        f"Too few units: {count} of {design.unit.name!r} cannot tell a shift in {name!r} "
        f"from their own scatter{', with these covariates' * bool(design.covariates)}."
    )


def _confounders(matrices: DesignMatrices) -> str:
    """Return the names of the covariates that each explain the tested column, or else of all."""
    design = matrices.design
    alone = [
        term.name
        for term in design.covariates
        if Design(design.tested, (term,)).on(matrices.rows[matrices.given]).flaw is Flaw.CONFOUNDED
    ]
    return listing(dict.fromkeys(alone or [term.name for term in design.covariates]))
