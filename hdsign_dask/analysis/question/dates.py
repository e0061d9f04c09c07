"""Dates that came as text or as objects, in any calendar, as numbers of days."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from hdsign_dask.errors import InputError
from hdsign_dask.stats import Array

_YEAR_FIRST = re.compile(
    r"(\d{4})[-/](\d\d?)(?:[-/](\d\d?)(?:[T ](\d\d?):(\d\d)(?::(\d\d))?[\d.:+Z-]*)?)?"
)
_YEAR_LAST = re.compile(r"\d\d?[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ](\d\d|\d{4})( \d\d?:\d\d(:\d\d)?)?")


def look_like_dates(labels: Array) -> bool:
    """Return whether all of some distinct labels are written as dates are."""
    if labels.dtype.kind != "O" or len(labels) == 0:
        return False
    return any(
        all(form.fullmatch(str(one)) for one in labels) for form in (_YEAR_FIRST, _YEAR_LAST)
    )


def days_a_year(calendar: str | None = None) -> float:
    lengths = {"360_day": 360, "365_day": 365, "noleap": 365, "366_day": 366, "all_leap": 366}
    return lengths.get(calendar or "", 365.2425)


def as_days(name: str, labels: Array, calendar: str | None) -> Array:
    """Return the days since 1970 of labels that `look_like_dates`, or raise an `InputError`."""
    texts, calendar = list(map(str, labels)), getattr(labels[0], "calendar", calendar)
    if not _YEAR_FIRST.fullmatch(texts[0]):
        return _of_year_last(name, texts)
    if calendar is None:
        with suppress(ValueError, OverflowError):
            return _days(pd.to_datetime(texts, format="mixed", utc=True))
    # Only the calendar with twelve months of 30 days has a 30th of February.
    calendar = calendar or (
        "360_day" if any("-02-30" in text for text in texts) else "proleptic_gregorian"
    )
    try:
        import cftime

        fields = ([int(one or 0) for one in _YEAR_FIRST.findall(text)[0]] for text in texts)
        dates = [
            cftime.datetime(year, month, day or 1, hour, minute, second, calendar=calendar)
            for year, month, day, hour, minute, second in fields
        ]
        return np.asarray(cftime.date2num(dates, "days since 1970-01-01", calendar), float)
    except (ValueError, ImportError) as error:
        raise InputError(
            f"Cannot read {name!r} as dates of the {calendar} calendar: {error}"
        ) from error


def _of_year_last(name: str, texts: list[str]) -> Array:
    """Return the days under the one order of day and month that fits all the dates."""
    year = "%Y" if re.search(r"\d{4}", texts[0]) else "%y"
    plain, readings = [re.sub("[-/.:]", " ", text) for text in texts], []
    for order in "%d %m", "%m %d", "%d %b", "%d %B":
        for clock in "", " %H %M", " %H %M %S":
            with suppress(ValueError, OverflowError):
                readings.append(
                    _days(pd.to_datetime(plain, format=f"{order} {year}{clock}", utc=True))
                )
    if not readings or any(not np.array_equal(one, readings[0]) for one in readings):
        cause = "can be read in two ways" if readings else "cannot all be read"
        raise InputError(
            f"The dates of {name!r}, such as {texts[0]!r}, {cause}. Write them as year-month-day."
        )
    return readings[0]


def _days(dates: pd.DatetimeIndex) -> Array:
    return np.asarray((dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1), float)
