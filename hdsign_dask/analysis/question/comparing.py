"""The design of a comparison: checked against the cohort, and put in words."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hdsign_dask.analysis.cohort import Cohort, Namer
from hdsign_dask.analysis.question.groups import Groups
from hdsign_dask.errors import InputError, listing, warn
from hdsign_dask.io.labels import as_text
from hdsign_dask.stats import Array
from hdsign_dask.stats.design import SMALL_GROUP, Design, DesignMatrices, Flaw, Term
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.sign_flips import RESAMPLING_LIMIT

_SLOW_TO_PERMUTE = 2000


def check_combination(
    options: Options, mu: Any, compare: Any, reference: Any, covariates: Any, categorical: Any
) -> None:
    """Refuse what cannot go with ``compare``, or without it. This needs no cohort."""
    if compare is None:
        others = {"reference": reference, "covariates": covariates, "categorical": categorical}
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


def design_of(terms: Sequence[Term], cohort: Cohort, groups: Groups, options: Options) -> Design:
    """Return the design that tests the first of ``terms`` and adjusts for the others."""
    design = Design(terms[0], tuple(terms[1:]))
    _check_missing(design, np.sort(np.concatenate(groups.rows)), cohort, options.nan_policy)
    each_group = [design.on(rows) for rows in groups.rows]
    places = (
        [""]
        if groups.labels is None
        else [f"In {groups.name} {as_text(one)!r}: " for one in groups.labels]
    )
    causes = [
        place + _cause(one) for place, one in zip(places, each_group, strict=True) if one.flaw
    ]
    if len(causes) == len(each_group):
        raise InputError(causes[0])
    for cause in causes[:3]:
        warn(f"{cause} Such tests get the status design_failed.")
    permuted = max(
        len(one) * (not one.flaw and one.permutes(options.calibration)) for one in each_group
    )
    if permuted > _SLOW_TO_PERMUTE and options.calibration == "auto":
        warn(
            f"A group has fewer than {SMALL_GROUP} samples, so labels are permuted, which is slow "
            f"for {permuted:,} samples. calibration 'saddlepoint' is quick, but has less power."
        )
    return replace(design, permutes=permuted > RESAMPLING_LIMIT)


def _check_missing(design: Design, rows: Array, cohort: Cohort, nan_policy: str) -> None:
    lacking = rows[~design.complete[rows]]
    if len(lacking) == 0:
        return
    terms = design.tested, *design.covariates
    counts = [f"{n} without {t.name!r}" for t in terms if (n := np.isnan(t.values[rows]).sum())]
    some = f"{len(lacking)} sample(s) with a missing value ({', '.join(counts)})"
    first = Namer(cohort)(None, int(lacking[0]), None)
    if nan_policy not in ("omit", "omit_values"):
        raise InputError(
            f"The design has {some}, such as {first}. Fill them in, or give nan_policy 'omit' "
            "(--nan-policy omit) to leave them out."
        )
    warn(f"Left out {some}, such as {first}.")


def _cause(matrices: DesignMatrices) -> str:
    design, counts = matrices.design, matrices.counts(matrices.given)
    name, n = design.tested.name, len(matrices.given)
    if matrices.flaw is Flaw.ONE_VALUE:
        found = f"only one group, {listing(counts)}" if counts else "only one value"
        return f"{name!r} has {found if n else 'no value'}, so there is nothing to compare."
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


def _confounders(matrices: DesignMatrices) -> str:
    """Return the names of the covariates that each explain the tested column, or else of all."""
    design = matrices.design
    alone = [
        term.name
        for term in design.covariates
        if Design(design.tested, (term,)).on(matrices.rows[matrices.given]).flaw is Flaw.CONFOUNDED
    ]
    return listing(alone or [term.name for term in design.covariates])


def attributes(design: Design, groups: Groups) -> dict[str, Any]:
    """Return the design in words, over all samples. Each test's own counts are in its
    ``comparison``.
    """
    rows = np.sort(np.concatenate(groups.rows))
    matrices, (name, _, levels) = design.on(rows), design.tested
    covariates = ", ".join(_described(term, rows[matrices.given]) for term in design.covariates)
    lacking, alone = len(rows) - len(matrices.given), len(matrices.given) - len(matrices)
    words = (
        f"{name}: {matrices.words}"
        if levels
        else f"A {matrices.words} over {len(matrices)} samples"
    )
    words += f", adjusted for {covariates}." if covariates else "."
    words += f" {lacking} sample(s) lack a value and are left out." * bool(lacking)
    words += f" {alone} sample(s) that the covariates fit exactly are left out." * bool(alone)
    return {
        "compare": name,
        **({"reference": next(iter(matrices.counts()), levels[0])} if levels else {}),
        **({"covariates": covariates} if covariates else {}),
        "design": words,
    }


def _described(term: Term, rows: Array) -> str:
    count = len(np.unique(term.values[rows]))
    kind = "a number" if term.levels is None else f"{count} categor{'y' if count == 1 else 'ies'}"
    return f"{term.name} ({kind})"
