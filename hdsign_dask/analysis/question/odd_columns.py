"""Warn where a tested column or a covariate may not mean what it is taken for."""

import re
import shlex
from collections.abc import Sequence

import numpy as np
import pandas as pd

from hdsign_dask.analysis.question.dates import look_like_dates
from hdsign_dask.errors import listing, warn
from hdsign_dask.io.labels import as_text
from hdsign_dask.stats import Array

_NAMES_OF_CODES = re.compile(
    r"batch|plate|lane|chip|slide|site|cent(er|re)|subject|patient|donor|pair|group|code|(\b|_)id\b"
)
_MISSING_NUMBER = re.compile(r"-[1789]|-?(9+|9+[78]|7{2,}|8{2,}|6{3,})(\.9+)?")
_MISSING_WORD = re.compile(
    r"\W*(unknown|unk|missing|undetermined|unspecified|refused|declined|null|nan|n/a|no data|"
    r"not (available|applicable|reported|known|recorded|specified|evaluated|assessed|collected|"
    r"provided|determined|done)|don.?t know|prefer not to (say|answer))\W*|[?.]|'?-{2,}",
    re.I,
)


def check_numbers(name: str, numbers: Array, is_declared: bool, is_continuous: bool) -> None:
    """Warn of numbers that look like codes for a missing value, or else for categories.

    The source may have ``declared`` them a category, and the user may have called them continuous.
    """
    distinct = np.unique(numbers)
    if codes := _missing_numbers(distinct, numbers):
        _warn_of_missing(name, codes, "numbers like any other")
    elif is_declared and not is_continuous:
        warn(
            f"The source declares {name!r} a category, but it holds numbers, so it is taken as a "
            f"number. Name it in categorical (--categorical {name}), or else in continuous."
        )
    elif not is_continuous:
        _warn_of_codes(name, distinct, len(numbers))


def check_order(name: str, levels: list[str], declared: Sequence[str]) -> None:
    """Warn if the source puts another level first than the one that is the reference."""
    first = next((level for level in declared if level in levels), None)
    if first is not None and first != levels[0]:
        warn(
            f"The source orders the levels of {name!r} from {first!r} on, but the reference is "
            f"{levels[0]!r}, the first in sorted order. To measure from {first!r}, give reference "
            f"(--reference {shlex.quote(first)})."
        )


def check_labels(name: str, labels: Array, declared: bool) -> None:
    """Warn of categories that look like a missing value, or like numbers unless ``declared``."""
    texts = list(map(as_text, labels))
    codes = [text for text in texts if _MISSING_WORD.fullmatch(text.replace("_", " "))]
    codes += [text for text in texts if re.fullmatch(r"-9+|9{3,}", text) and len(texts) < 10]
    if not declared and len(labels) > 2 and look_like_dates(labels):
        warn(
            f"{name!r} holds dates, some of which repeat, so it is taken as {len(labels)} "
            f"categories, like batches. For a trend, name it in continuous (--continuous {name}); "
            "to keep it so, in categorical."
        )
    if not declared and _warn_of_numbers(name, labels):
        return
    if codes and len(texts) - len(codes) > 1:  # Beside one other group, it is meant as a group.
        _warn_of_missing(name, codes, "groups of their own")


def _missing_numbers(distinct: Array, numbers: Array) -> list[str]:
    """Return the values that are customary codes, and lie far outside all others."""
    ends = np.unique(np.append(distinct[:4], distinct[-4:]))
    suspects = [one for one in ends if _MISSING_NUMBER.fullmatch(as_text(one))]
    others = np.setdiff1d(distinct, suspects)
    if (
        len(others) > 8
        and others[0] == 0
        and np.sum(numbers == 0) > 1
        and 2 * others[1] > others[-1]
    ):
        suspects, others = [*suspects, 0.0], others[1:]
    if len(others) < 2:
        return []
    steps, codes = np.diff(others), []
    for one in suspects:
        gap = max(others[0] - one, one - others[-1])
        is_outside = gap > np.ptp(others) or one < 0 <= others[0]
        # 9 is a code beside 0, 1 and 2, but a dose beside 1 and 3.
        if is_outside and gap > (3 if one == 9 else 2) * steps.max():
            codes.append(as_text(one))
    return codes


def _warn_of_missing(name: str, codes: list[str], taken_as: str) -> None:
    warn(
        f"In {name!r}, {listing(codes)} may stand for a missing value, but such values are taken "
        f"as {taken_as}. {_remedy(codes)}"
    )


def _remedy(codes: list[str]) -> str:
    flags = " ".join(f"--samples-na-values={shlex.quote(code)}" for code in codes[:3])
    return f"To leave those samples out, give {flags} (samples_na_values) and --nan-policy omit."


def _warn_of_codes(name: str, distinct: Array, n: int) -> None:
    """Warn of numbers that look like codes for categories. Two give the same p either way."""
    if not (3 <= len(distinct) <= n / 2 and np.all(distinct == distinct.round())):
        return
    counted = np.ptp(distinct) == len(distinct) - 1 and (distinct[0] in (0, 1) or len(distinct) < 9)
    if counted or _NAMES_OF_CODES.search(name.lower()):
        warn(
            f"{name!r} is taken as a number, but its values {listing(map(as_text, distinct), 5)} "
            f"look like codes. If they are, name it in categorical (--categorical {name})."
        )


def _warn_of_numbers(name: str, labels: Array) -> bool:
    """Warn of text that looks like numbers, and return whether there was cause to."""
    if labels.dtype.kind != "O":
        return False
    words = labels[pd.to_numeric(pd.Series(labels), errors="coerce").isna().to_numpy()]
    if not (2 * len(words) < len(labels) and (len(words) or len(labels) > 12)):
        return False
    cause = f"because of {listing(words, 3)}" if len(words) else "because it is text"
    remedy = f" {_remedy(list(map(str, words)))}" if len(words) else ""
    warn(
        f"{name!r} looks like numbers, but is taken as {len(labels)} categories {cause}. Make "
        f"it numbers (continuous, or --continuous {name}), or name it in categorical "
        f"(--categorical {name}).{remedy}"
    )
    return True
