"""Awkward labels in any dialect come back exactly, or are refused.

HDSIGN_FUZZ=100000 makes this a fuzzer, with that many unseeded examples.
"""

import csv
import io
import os
import tempfile
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from hypothesis import event, example, given, settings
from hypothesis import strategies as st

import hdsign_dask as hd

FUZZ = int(os.environ.get("HDSIGN_FUZZ", "0"))
ODD = [
    "010",
    "10",
    "1.1",
    "1.10",
    "TRUE",
    "None",
    "1e3",
    "1-Mar",
    "-1",
    "=A1",
    "a b",
    "A",
    "a",
    "#1",
    "x,y",
    "x;y",
    'q"',
    "'",
    "é",
    "Total",
    "Label",
    "x.1",
    "1,000",
    "!a",
    "//",
    "sep=;",
    "漢",
]
LABELS = st.one_of(
    st.sampled_from(ODD),
    st.text("ab01 .,;|\"'#!-/é", min_size=1, max_size=5).map(str.strip).filter(bool),
)
PLAIN = {"delimiter": ",", "encoding": "utf-8"}
DIALECTS = st.fixed_dictionaries(
    {
        "delimiter": st.sampled_from(",;\t|"),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "lineterminator": st.sampled_from(["\n", "\r\n"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    }
)


def write(path, rows, encoding, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    path.write_bytes(text.getvalue().encode(encoding))
    return path


def is_kept(cells, found):
    """As text; or as numbers, if these are the cells' own and keep them apart."""
    if found.dtype.kind not in "iuf":
        return found.tolist() == [unicodedata.normalize("NFC", cell) for cell in cells]
    numbers = [
        np.nan if cell in ("None", "-", "--", ".") else float(cell.replace(",", "."))
        for cell in cells
    ]
    return np.array_equal(found, numbers, equal_nan=True)


@settings(max_examples=FUZZ or 40, derandomize=not FUZZ)
@given(
    st.lists(LABELS, min_size=3, max_size=5, unique=True),
    st.lists(LABELS, min_size=2, max_size=5, unique=True),
    st.lists(LABELS, min_size=5, max_size=5),
    st.tuples(DIALECTS, DIALECTS),
    st.booleans(),
    st.integers(0, 999),
)
@example(["a", "b", "c"], ["Label", "010"], ["x"] * 5, (PLAIN, PLAIN), False, 0)
@pytest.mark.filterwarnings("ignore::hdsign_dask.HdsignWarning")
def test_tables_and_sheets(samples, features, arms, dialects, turned, seed):
    values = np.random.default_rng(seed).normal(0, 30, (len(samples), len(features))).round(2)
    mark, arms = "," if dialects[0]["delimiter"] == ";" else ".", arms[: len(samples)]
    cells = [[str(value).replace(".", mark) for value in row] for row in values.tolist()]
    rows = [["id", *features], *([name, *row] for name, row in zip(samples, cells, strict=True))]
    with tempfile.TemporaryDirectory() as folder:
        table = write(Path(folder, "m"), zip(*rows, strict=True) if turned else rows, **dialects[0])
        pairs = [["sample", "arm"], *reversed(list(zip(samples, arms, strict=True)))]
        options = {"samples": write(Path(folder, "s"), pairs, **dialects[1])}
        try:
            hd.import_cohort(
                table, f"{folder}/c", features_in="rows" if turned else "columns", **options
            )
        except hd.InputError:
            event("refused")
            return
        x = hd.open_cohort(f"{folder}/c").load()
    assert (x.sample.values.tolist(), x.feature.values.tolist()) == (samples, features)
    np.testing.assert_array_equal(x, values)
    assert is_kept(arms, x.arm.values)
