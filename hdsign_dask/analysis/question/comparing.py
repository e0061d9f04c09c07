"""Check the design of a test against the other options, and against the cohort."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from hdsign_dask.analysis.cohort import Cohort, Namer
from hdsign_dask.analysis.question.design_flaws import cause_of
from hdsign_dask.analysis.question.design_words import tested_name
from hdsign_dask.analysis.question.designs import contrasts_of, design_from
from hdsign_dask.analysis.question.groups import Groups
from hdsign_dask.errors import InputError, one_of, warn
from hdsign_dask.stats import Array
from hdsign_dask.stats.design import SMALL_GROUP, Design, DesignMatrices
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
    causes = [f"In {place}: " * bool(place) + cause_of(one) for place, one in tests if one.flaw]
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
                f"calibration 'permutation' relabels whole units, and "
                f"{tested_name(matrices.design)!r} varies within some. Use calibration 'auto', "
                "which flips their signs."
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
