"""The design of a test: checked against the cohort, and put in words."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from hdsign_dask.analysis.cohort import Cohort, Namer
from hdsign_dask.analysis.question.designs import contrasts_of, design_from
from hdsign_dask.analysis.question.groups import Groups
from hdsign_dask.errors import InputError, listing, one_of, warn
from hdsign_dask.stats import Array
from hdsign_dask.stats.design import MIN_UNITS, SMALL_GROUP, Design, DesignMatrices, Flaw
from hdsign_dask.stats.options import Contrasts, Options
from hdsign_dask.stats.pvalues.sign_flips import RESAMPLING_LIMIT
from hdsign_dask.stats.terms import Term

_SLOW_TO_PERMUTE = 2000


def check_combination(options: Options, mu: Any, compare: Any, unit: Any, **others: Any) -> None:
    """Refuse what cannot go with ``compare`` or ``unit``, or without them. This needs no cohort.

    ``others`` are the arguments that go with ``compare`` alone.
    """
    if others.get("contrasts") is not None:
        one_of("contrasts", others["contrasts"], get_args(Contrasts))
    if unit is not None and options.rotates:
        raise InputError(
            "calibration 'rotation' cannot go with unit, since it takes all samples to be "
            "independent. Average each unit's samples (average_samples, or --average), or, if "
            "the groups are compared within the units, give the unit as a covariate instead."
        )
    if unit is not None and options.fits_pairs:
        raise InputError("unit does not work with scale 'leave_two_out'; use 'diagonal'.")
    if compare is None:
        given = [name for name, value in others.items() if not _is_nothing(value)]
        given += ["calibration 'permutation'"] * (options.calibration == "permutation")
        if given:
            raise InputError(
                f"{given[0]} goes with compare (--compare), which names the groups or the trend."
            )
        return
    if not (np.isscalar(mu) and mu in (0, "0")):
        raise InputError("compare estimates the centre from the samples, so it takes no mu.")
    if options.fits_pairs:
        raise InputError("compare does not work with scale 'leave_two_out'; use 'diagonal'.")
    if any(callable(weight.rule) for weight in options.weights):
        raise InputError("compare takes a named weight or an exponent, not a weight function.")


def _is_nothing(value: Any) -> bool:
    return value is None or (isinstance(value, list | tuple) and len(value) == 0)


def design_of(terms: Sequence[Term], unit: Term | None, groups: Groups) -> Design:
    """Return the design that tests the first of ``terms``, and adjusts for the others."""
    each = () if unit is None else (unit.values[rows] for rows in groups.rows)
    related = any(len(np.unique(own, equal_nan=False)) < len(own) for own in each)
    return design_from(terms, unit, related)


def with_design(
    options: Options, design: Design, contrasts: str | None, cohort: Cohort, groups: Groups
) -> Options:
    """Return the options with the design or with its contrasts, if some test can be made."""
    if not design.terms:
        return options
    _check_missing(design, groups.all_rows, cohort, options.nan_policy)
    designs = (contrasts_of(design, contrasts) if contrasts else ()) or (design,)
    tests = [
        (
            ", ".join(filter(None, [place, one.contrast and f"contrast {one.contrast!r}"])),
            one.on(rows),
        )
        for place, rows in zip(groups.words(), groups.rows, strict=True)
        for one in designs
        if len(rows)
    ]
    causes = [f"In {place}: " * bool(place) + _cause(one) for place, one in tests if one.flaw]
    if len(causes) == len(tests):
        raise InputError(causes[0])
    for cause in causes[:3]:
        warn(f"{cause} Such tests get the status design_failed.")
    sound = [one for _, one in tests if design.compares and not one.flaw]
    if options.calibration == "permutation":
        _check_relabelling(sound)
    permuted = max(
        (one.n_independent for one in sound if one.permutes(options.calibration)), default=0
    )
    if permuted > _SLOW_TO_PERMUTE and options.calibration == "auto":
        noun = "units" if design.related else "samples"
        warn(
            f"A group has fewer than {SMALL_GROUP} {noun}, so labels are permuted, which is slow "
            f"for {permuted:,} {noun}. calibration 'saddlepoint' is quick, but has less power."
        )
    designs = tuple(replace(one, permutes=permuted > RESAMPLING_LIMIT) for one in designs)
    return replace(options, design=designs[0], contrasts=designs if contrasts else ())


def _check_relabelling(tests: Sequence[DesignMatrices]) -> None:
    for matrices in tests:
        if matrices.units is not None and matrices.between is None:
            raise InputError(
                f"calibration 'permutation' relabels whole units, and {_name(matrices.design)!r} "
                "varies within some. Use calibration 'auto', which flips their signs."
            )


def _check_missing(design: Design, rows: Array, cohort: Cohort, nan_policy: str) -> None:
    lacking = rows[~design.complete[rows]]
    if len(lacking) == 0:
        return
    missing = {term.name: np.isnan(term.values[rows]).sum() for term in design.terms}
    counts = [f"{count} without {name!r}" for name, count in missing.items() if count]
    some = f"{len(lacking)} sample(s) with a missing value ({', '.join(counts)})"
    first = Namer(cohort)(None, int(lacking[0]), None)
    if nan_policy not in ("omit", "omit_values"):
        raise InputError(
            f"The design has {some}, such as {first}. Fill them in, or give nan_policy 'omit' "
            "(--nan-policy omit) to leave them out."
        )
    warn(f"Left out {some}, such as {first}.")


def _name(design: Design) -> str:
    return ":".join(part.name for part in design.tested.parts)


def _cause(matrices: DesignMatrices) -> str:
    """Return why a test's design has its flaw, and what would mend it."""
    if matrices.flaw in (Flaw.ONE_UNIT, Flaw.TOO_FEW_UNITS):
        return _cause_in_units(matrices)
    design, counts = matrices.design, matrices.counts(matrices.given)
    name, n = _name(design), len(matrices.given)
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
    assert design.unit is not None
    if matrices.flaw is Flaw.ONE_UNIT:
        each = zip(matrices.counts(), matrices.unit_counts, strict=True)
        return (
            f"Group {listing(level for level, units in each if units == 1)} of {_name(design)!r} "
            f"lies in a single unit of {design.unit.name!r}, so its shift cannot be told from that "
            "unit's own. A group needs at least two units."
        )
    if not design.compares:
        return f"The test needs at least {MIN_UNITS} units, and {design.unit.name!r} has {count}."
    return (
        f"Too few units: {count} of {design.unit.name!r} cannot tell a shift in {_name(design)!r} "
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


def attributes(
    design: Design, contrasts: str | None, groups: Groups, options: Options
) -> dict[str, Any]:
    """Return the design over all samples, with its words under ``design``.

    Each test's own counts are in its ``comparison``.
    """
    matrices, found, sentences = design.on(groups.all_rows), dict[str, Any](), []
    given = matrices.rows[matrices.given]
    if design.compares:
        found["compare"] = _name(design)
        if (
            groups_of := next((one for one in design.tested.parts if one.levels), None)
        ) is not None:
            found["reference"] = (groups_of.levels or ())[int(groups_of.values[given].min())]
        if covariates := ", ".join(_described(term, given) for term in design.covariates):
            found["covariates"] = covariates
        sentences.append(_tested(matrices) + f", adjusted for {covariates}" * bool(covariates))
        if (times := design.tested.times) is not None:
            sentences.append(
                f"It asks whether the effect of {design.tested.name} depends on {times.name}"
            )
        if steps := [f"per {part.per}" for part in design.tested.parts if part.per]:
            found["shift_unit"] = " and ".join(steps)
    elif design.unit is not None or options.rotates:
        sentences.append(f"One sample of {len(matrices)}, tested against mu")
    if contrasts:
        found["contrasts"] = contrasts
        which = (
            "Each group is tested against the reference"
            if contrasts == "reference"
            else "Each pair of groups is tested"
        )
        sentences.append(f"{which}, with the other groups as covariates")
    if design.unit is not None:
        found["unit"] = design.unit.name
        sentences.append(_related(matrices, design.unit))
    if options.rotates:
        sentences.append(
            "The p-values come from rotations, which take the weighted samples to be independent "
            "and normal, with one covariance"
        )
    if options.competitive:
        sentences.append(
            "The screen is competitive: it asks whether a set moved more than the other features"
        )
    if lacking := len(matrices.rows) - len(given):
        sentences.append(f"{lacking} sample(s) lack a value and are left out")
    if alone := len(given) - len(matrices):
        sentences.append(f"{alone} sample(s) that the covariates fit exactly are left out")
    return found | ({"design": ". ".join(sentences) + "."} if sentences else {})


def _tested(matrices: DesignMatrices) -> str:
    tested = matrices.design.tested
    if tested.times is not None:
        return f"The {matrices.words}"
    if tested.levels:
        return f"{tested.name}: {matrices.words}"
    return f"A {matrices.words} over {len(matrices)} samples"


def _related(matrices: DesignMatrices, unit: Term) -> str:
    sizes = np.unique(unit.values[matrices.positions], return_counts=True)[1]
    if len(sizes) == 0 or sizes.max() == 1:
        return f"Each sample is a unit of its own, by {unit.name}"
    span = f"{sizes.min()} to " * bool(sizes.min() < sizes.max()) + str(sizes.max())
    return (
        f"The samples belong to {len(sizes):,} units, by {unit.name}, of {span} samples. Those of "
        "one unit may depend on each other"
    )


def _described(term: Term, rows: Array) -> str:
    count = len(np.unique(term.values[rows]))
    kind = "a number" if term.levels is None else f"{count} categor{'y' if count == 1 else 'ies'}"
    return f"{term.name} ({kind})"
