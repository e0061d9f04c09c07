"""Labels that differ only in the way that they were typed or saved."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

from hdsign_dask.errors import as_spoken, listing, warn

_LOOSER: dict[str, Callable[[str], str]] = {
    "case, spaces and leading zeros": as_spoken,
    "folders and file endings": lambda text: re.split(r"[/\\]", text)[-1].partition(".")[0],
    "punctuation, and the X that R puts before a digit": lambda text: re.sub(
        r"^X(?=\d)|[\W_]", "", text
    ),
}


def check_spellings(name: object, labels: Iterable[Any]) -> None:
    by_sound = defaultdict(list)
    for label in labels:
        if isinstance(label, str):
            by_sound[as_spoken(unicodedata.normalize("NFKC", label).rstrip("."))].append(label)
    twins = [" and ".join(map(repr, some)) for some in by_sound.values() if len(some) > 1]
    if twins:
        more = f" (and {len(twins) - 1} more)" * (len(twins) > 1)
        warn(
            f"In {name!r}, {twins[0]} differ only in case, spaces, leading zeros or the "
            f"like{more}. They are kept apart; if they mean the same, mend them."
        )


def near_miss(labels: Iterable[Any], columns: dict[str, Any]) -> str:
    """Return a hint about a column that would name the labels but for its spelling, or no text."""
    texts = list(map(str, labels))[:1000]
    for what, loosen in _LOOSER.items():
        wanted = set(map(loosen, texts))
        for name, ids in columns.items():
            if 2 * len(wanted & set(map(loosen, ids))) > len(texts):
                return f" Its column {name!r}, with {listing(ids[:3])}, would match but for {what}."
    return ""
