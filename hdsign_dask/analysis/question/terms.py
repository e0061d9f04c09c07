"""The columns of a design, from coordinates or given values: as numbers or as categories."""

import re
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdsign_dask.analysis.cohort import Cohort, Namer
from hdsign_dask.analysis.question.alignment import along_samples
from hdsign_dask.analysis.question.dates import as_days, days_a_year, look_like_dates
from hdsign_dask.analysis.question.groups import categories
from hdsign_dask.analysis.question.odd_columns import check_labels, check_numbers, check_order
from hdsign_dask.analysis.question.selecting import find_label
from hdsign_dask.errors import InputError, listing, unknown
from hdsign_dask.io.conventions import CALENDAR
from hdsign_dask.io.declarations import CATEGORY, ORDER, declared
from hdsign_dask.io.labels import as_text, coordinate_name, has_coordinate
from hdsign_dask.io.spelling import check_spellings
from hdsign_dask.io.text.cells import AmbiguousNumber, infer_numbers, tidy
from hdsign_dask.stats import Array
from hdsign_dask.stats.terms import Term


class _Column(NamedTuple):
    """One of ``compare`` and ``covariates``, before it is taken as numbers or as categories."""

    name: str
    values: Array
    attrs: Mapping[Any, Any]
    """What its source declares about it."""
    kind: str | None
    """The option that names it, ``categorical`` or ``continuous``, if one does."""


def terms_of(
    cohort: Cohort, compare: Any, reference: Any, covariates: Any, categorical: Any, continuous: Any
) -> list[Term]:
    """Return the tested term and then the covariates, or none for the test of one sample."""
    if compare is None:
        return []
    tested = _factors(compare, cohort)
    given = [("compare", *_named(one, "group")) for one in tested]
    given += [("covariates", *one) for one in _listed(covariates)]
    kinds = _kinds([name for _, name, _ in given], categorical=categorical, continuous=continuous)
    terms: list[Term] = []
    for role, name, source in given:
        column = _column(cohort, role, name, source, kinds.get(coordinate_name(name)))
        trend = _trend(column, cohort)
        # Of an interaction, the reference belongs to the first part that has groups.
        is_last = role == "compare" and len(terms) == len(tested) - 1
        has_groups = role == "compare" and trend is None
        first, reference = (reference, None) if is_last or has_groups else (None, reference)
        if trend is not None and first is not None:
            raise InputError(
                f"{name!r} holds numbers, so it is a trend and has no reference. If they are codes "
                f"for groups, name it in categorical (--categorical {name})."
            )
        terms.append(trend or _groups(column, first, is_tested=role == "compare"))
    return terms if len(tested) == 1 else [replace(terms[0], times=terms[1]), *terms[2:]]


def _kinds(names: list[str], **options: Any) -> dict[str, str]:
    """Return the option that names each column, of those that one does."""
    known, kinds = {coordinate_name(name): name for name in names}, dict[str, str]()
    for option, given in options.items():
        for name in [given] if isinstance(given, str) else () if given is None else given:
            if coordinate_name(str(name)) not in known:
                raise unknown(f"{option} (one of compare and covariates)", name, known.values())
            if kinds.setdefault(coordinate_name(str(name)), option) != option:
                raise InputError(f"{name!r} cannot be both categorical and continuous.")
    return kinds


def _column(cohort: Cohort, role: str, name: str, source: Any, kind: str | None) -> _Column:
    if isinstance(source, str):
        values = cohort.coordinate(source, [cohort.sample_dim], role)
        source = cohort.x[source if source in cohort.x.coords else coordinate_name(source)]
    else:
        values = along_samples(source, cohort, f"{role} {name!r}", in_order=True)
        kind = kind or ("categorical" if str(getattr(source, "dtype", "")) == "category" else None)
    attrs = {**getattr(source, "attrs", {}), **declared(getattr(source, "dtype", None))}
    return _Column(name, values, attrs, kind)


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


def _trend(column: _Column, cohort: Cohort) -> Term | None:
    """Return the column as numbers, or None if it is categories."""
    name, values, attrs, kind = column
    if kind == "categorical":
        return None
    numbers, per = _numbers(name, values), "day" if values.dtype.kind in "Mm" else None
    if numbers is None and (read := _of_text(column)) is not None:
        numbers, per = read
    if numbers is None:
        return None
    if np.isinf(numbers).any():
        where = Namer(cohort)(None, int(np.argmax(np.isinf(numbers))), None)
        raise InputError(f"{name!r} is infinite for {where}.")
    calendar = next((getattr(one, "calendar", None) for one in values[:1]), None)
    is_dated = per is not None and values.dtype.kind != "m"
    year = days_a_year(calendar or attrs.get(CALENDAR)) if is_dated else None
    if per is None:
        check_numbers(name, numbers[~np.isnan(numbers)], CATEGORY in attrs, kind == "continuous")
    return Term(name, numbers, per=per or _unit_of_measure(name, attrs), days_a_year=year)


def _of_text(column: _Column) -> tuple[Array, str | None] | None:
    """Return text as numbers, with the unit of dates, if it is ``continuous`` or can only be so."""
    (name, values, attrs, kind), (codes, labels) = column, categories(column.values)
    if look_like_dates(labels) and (kind or len(labels) == np.sum(codes >= 0)):
        return np.append(as_days(name, labels, attrs.get(CALENDAR)), np.nan)[codes], "day"
    if kind is None:
        return None
    texts = [str(int(one)) if values.dtype.kind == "b" else tidy(str(one)) for one in labels]
    try:
        numbers = list(map(infer_numbers(texts, "\t", is_matrix=False).parse, texts))
    except AmbiguousNumber as error:
        raise InputError(f"In {name!r}, {error.args[0]!r} can be read in two ways.") from None
    if None in numbers:
        words = [text for text, number in zip(texts, numbers, strict=True) if number is None]
        odd = [text for text in words if not look_like_dates(np.array([text], object))] or words
        raise InputError(
            f"{name!r} is named in continuous, but {listing(odd, 3)} is no number or date like "
            "the others. If it means a missing value, name it with --samples-na-values."
        )
    return np.array([*numbers, np.nan], float)[codes], None


def _unit_of_measure(name: str, attrs: Mapping[Any, Any]) -> str:
    """Return what one step of a numeric column is called, such as "year" or "unit of age"."""
    stated = str(attrs.get("units", "")) or str(attrs.get("long_name", ""))
    for text in stated, name:
        if found := re.fullmatch(
            r"(second|minute|hour|day|week|month|year)s?( since .*)?", text, re.I
        ):
            return found[1].lower()
    return f"{attrs['units']} of {name}" if attrs.get("units") else f"unit of {name}"


def _groups(column: _Column, reference: Any, is_tested: bool) -> Term:
    name, (codes, labels) = column.name, categories(column.values)
    check_spellings(name, labels)
    order = np.arange(len(labels))
    if reference is not None:
        first = find_label(labels, reference)
        if len(first) == 0:
            raise unknown(f"reference in {name!r}:", reference, map(as_text, labels))
        order = np.append(first[0], np.delete(order, first[0]))
    elif is_tested:
        check_order(name, list(map(as_text, labels)), column.attrs.get(ORDER, ()))
    check_labels(name, labels, column.kind is not None)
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
