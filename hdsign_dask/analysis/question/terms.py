"""The columns of a design, from coordinates or given values: as numbers or as categories."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hdsign_dask.analysis.cohort import Cohort, Namer
from hdsign_dask.analysis.question.alignment import along_samples
from hdsign_dask.analysis.question.groups import categories
from hdsign_dask.analysis.question.odd_columns import check_labels, check_numbers
from hdsign_dask.analysis.question.selecting import find_label
from hdsign_dask.errors import InputError, unknown
from hdsign_dask.io.labels import as_text, coordinate_name, has_coordinate
from hdsign_dask.io.spelling import check_spellings
from hdsign_dask.stats import Array
from hdsign_dask.stats.terms import Term


def terms_of(
    cohort: Cohort, compare: Any, reference: Any, covariates: Any, categorical: Any
) -> list[Term]:
    """Return the tested term and then the covariates, or none for the test of one sample."""
    if compare is None:
        return []
    tested = _factors(compare, cohort)
    given = [("compare", *_named(one, "group")) for one in tested]
    given += [("covariates", *one) for one in _listed(covariates)]
    known = {coordinate_name(name): name for _, name, _ in given}
    coded = [categorical] if isinstance(categorical, str) else list(categorical or ())
    for name in coded:
        if coordinate_name(str(name)) not in known:
            raise unknown("categorical (one of compare and covariates)", name, known.values())
    coded = [coordinate_name(str(name)) for name in coded]
    terms: list[Term] = []
    for role, name, source in given:
        if isinstance(source, str):
            values = cohort.coordinate(source, [cohort.sample_dim], role)
        else:
            values = along_samples(source, cohort, f"{role} {name!r}", in_order=True)
        declared = coordinate_name(name) in coded or str(getattr(source, "dtype", "")) == "category"
        # Of an interaction, the reference belongs to the first part that has groups.
        is_last = role == "compare" and len(terms) == len(tested) - 1
        has_groups = role == "compare" and (declared or _numbers(name, values) is None)
        first, reference = (reference, None) if is_last or has_groups else (None, reference)
        terms.append(_term(name, values, declared, first, cohort))
    return terms if len(tested) == 1 else [replace(terms[0], times=terms[1]), *terms[2:]]


def _factors(compare: Any, cohort: Cohort) -> list[Any]:
    """Return ``compare`` in a list, or the two coordinates of an interaction such as ``a:b``."""
    if not isinstance(compare, str) or ":" not in compare or has_coordinate(cohort.x, compare):
        return [compare]
    splits = [
        [compare[:at].strip(), compare[at + 1 :].strip()]
        for at, character in enumerate(compare)
        if character == ":"
    ]
    known = [pair for pair in splits if all(has_coordinate(cohort.x, one) for one in pair)]
    if len(known or splits) > 1:
        raise InputError(
            f"compare {compare!r} must be one coordinate, or an interaction of exactly two, as in "
            "'drug:strain'. For a third, test each of its levels apart with by."
        )
    first, second = (known or splits)[0]
    if coordinate_name(first) == coordinate_name(second):
        raise InputError(f"An interaction needs two different coordinates, not {compare!r}.")
    return [first, second]


def unit_of(cohort: Cohort, unit: Any) -> Term | None:
    """Return the number of each sample's unit, from a coordinate or from one label a sample."""
    if unit is None:
        return None
    name, _ = _named(unit, "unit")
    if isinstance(unit, str):
        values = cohort.coordinate(unit, [cohort.sample_dim], "unit")
    else:
        values = along_samples(unit, cohort, "unit", in_order=True)
    codes, labels = categories(values)
    check_spellings(name, labels)
    # Counted as they first appear, so that the random draws do not depend on the units' names.
    numbers = pd.factorize(np.where(codes < 0, np.nan, codes))[0]
    return Term(name, np.where(numbers < 0, np.nan, numbers))


def _named(source: Any, default: str) -> tuple[str, Any]:
    name = source if isinstance(source, str) else getattr(source, "name", None)
    return default if name is None else str(name), source


def _listed(covariates: Any) -> list[tuple[str, Any]]:
    if isinstance(covariates, pd.DataFrame | Mapping):
        return [(str(name), values) for name, values in covariates.items()]
    if covariates is None:
        return []
    if isinstance(covariates, list | tuple | pd.Index):
        numbers = len(covariates) > 0 and all(isinstance(one, Real) for one in covariates)
        covariates = [covariates] if numbers else covariates
    else:
        covariates = list(np.asarray(covariates).T) if np.ndim(covariates) == 2 else [covariates]
    return [_named(one, f"covariate{at}") for at, one in enumerate(covariates, start=1)]


def _term(name: str, values: Array, declared: bool, reference: Any, cohort: Cohort) -> Term:
    numbers = None if declared else _numbers(name, values)
    if numbers is not None:
        if np.isinf(numbers).any():
            where = Namer(cohort)(None, int(np.argmax(np.isinf(numbers))), None)
            raise InputError(f"{name!r} is infinite for {where}.")
        if reference is not None:
            raise InputError(
                f"{name!r} holds numbers, so it is a trend and has no reference. If they are codes "
                f"for groups, name it in categorical (--categorical {name})."
            )
        if values.dtype.kind not in "Mm":
            check_numbers(name, numbers[~np.isnan(numbers)])
        return Term(name, numbers)
    codes, labels = categories(values)
    check_spellings(name, labels)
    order = np.arange(len(labels))
    if reference is not None:
        first = find_label(labels, reference)
        if len(first) == 0:
            raise unknown(f"reference in {name!r}:", reference, map(as_text, labels))
        order = np.append(first[0], np.delete(order, first[0]))
    check_labels(name, labels, declared)
    places = np.append(np.argsort(order), np.nan)
    return Term(name, places[codes], tuple(map(as_text, labels[order])))


def _numbers(name: str, values: Array) -> Array | None:
    """Return the values as numbers, or None if they are categories. Dates and durations count in
    days.
    """
    if values.dtype.kind == "O":
        kind = pd.api.types.infer_dtype(values)
        if kind not in ("integer", "floating", "mixed-integer-float", "integer-na", "decimal"):
            return None
        values = np.where(pd.isna(values), np.nan, values).astype(float)
    if values.dtype.kind == "c":
        raise InputError(f"{name!r} holds complex numbers.")
    if values.dtype.kind in "Mm":
        since = values if values.dtype.kind == "m" else values - np.datetime64("1970-01-01")
        values = since / np.timedelta64(1, "D")
    return None if values.dtype.kind == "b" else values.astype(float)
