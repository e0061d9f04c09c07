"""Labels that differ only in the way that they were typed or saved."""

import itertools
import re
import unicodedata
from collections import Counter, defaultdict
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
    for name, ids in columns.items():
        if hint := as_parts(texts, ids, f"The IDs in its column {name!r}"):
            return hint
    return ""


def as_parts(labels: list[str], ids: Iterable[Any], subject: str) -> str:
    """Return a hint if IDs are whole words within the labels, as S1 is in "Intensity S1"."""
    known, found, around = set(map(str, ids)), set(), Counter[str]()
    for label in labels[:1000]:
        marks = [mark.start() for mark in re.finditer(r"[\W_]", label[:200])][:12]
        for start, end in itertools.product([0, *(at + 1 for at in marks)], [*marks, len(label)]):
            if end - start > 1 and end - start < len(label) and label[start:end] in known:
                found.add(label[start:end])
                around[f"{label[:start]}…{label[end:]}"] += 1
    if len(found) < 3 or 2 * len(found) < min(len(known), len(labels)) / 4:
        return ""
    forms = [form for form, count in around.items() if 2 * count > len(found)]
    if len(forms) > 1:
        return (
            f" {subject} are part of the names of several groups of columns: {listing(forms)}. "
            "Write the whole names of one group in the sheet, and give --drop-unmatched."
        )
    how = "prefixes" if all(form.startswith("…") for form in around) else "parts"
    return (
        f" {subject}, such as {min(found)!r}, are only {how} of the labels. Give the sheet a "
        "column with the whole labels, and a row for each."
    )
