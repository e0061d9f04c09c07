"""Tables and sets as other software writes them, and as people type them."""

import bz2
import gzip
import re
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import hdsign_dask as hd
from hdsign_dask.errors import unknown
from hdsign_dask.io.mu import read_mu
from hdsign_dask.io.read_options import Reading
from tests.helpers import heavy, read_json

VALUES = heavy(6, 7).round(2)
NAMES, GENES = [f"s{at}" for at in range(6)], [f"G{at}" for at in range(7)]
HEAD = ["gene", *NAMES]
BODY = [[gene, *row] for gene, row in zip(GENES, VALUES.T.tolist(), strict=True)]


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(name, rows, mark="\t"):
    Path(name).write_text("".join(mark.join(map(str, row)) + "\n" for row in rows))
    return name


def read(name, **options):
    """The cohort, and its warnings as one text."""
    options = options if options.keys() & {"samples", "long"} else {"features_in": "rows"} | options
    with warnings.catch_warnings(record=True, action="always") as said:
        x = hd.open_cohort(hd.import_cohort(name, "c.zarr", overwrite=True, **options)).load()
    return x, " ".join(str(one.message) for one in said)


def beside(name, cells, at=1):
    rows = zip([HEAD, *BODY], [name, *cells], strict=True)
    return [[*row[:at], cell, *row[at:]] for row, cell in rows]


def sheet(**columns):
    return save("s.tsv", [["id", *columns], *zip(NAMES, *columns.values(), strict=True)])


@pytest.mark.parametrize(
    ("rows", "named", "coordinate"),
    [
        (
            [HEAD, ["N_noFeature", *[9] * 6], *BODY, ["__not_aligned", *[5] * 6]],
            "__not_aligned",
            None,
        ),
        (beside("s2 Detection Pval", [0] * 7, at=4), "Detection", None),
        (beside("GC content", range(40, 47)), "GC content", "GC_content"),
        (beside("No.", range(1, 8)), "No.", "No."),
        (beside("symbol", [7157, *"abcdef"]), "symbol", "symbol"),
        ([HEAD, ["Class", *[1, 2] * 3], *BODY], "Class", "Class"),
        (
            [HEAD, ["unit", *["log ratio"] * 6], ["kind", *"aabbcc"], *BODY],
            "'unit', 'kind'",
            "kind",
        ),
    ],
)
def test_what_is_not_data_is_set_aside_by_name(rows, named, coordinate):
    x, said = read(save("m.tsv", rows))
    np.testing.assert_array_equal(x, VALUES)
    assert named in said
    assert coordinate is None or coordinate in x.coords


@pytest.mark.parametrize(
    ("rows", "named"),
    [
        (beside("Average", range(7), 7), "Average"),
        (beside("score", [2.5] * 7), "score"),
        ([HEAD, *BODY, ["Mean", *[1] * 6]], "Mean"),
    ],
)
def test_what_stands_out_is_kept_and_named(rows, named):
    x, said = read(save("m.tsv", rows))
    assert x.size > VALUES.size
    assert f"'{named}' is read as a" in said


def test_a_sheet_picks_the_columns():
    rows = beside("flag", ["+", *[""] * 6], at=3)
    rows = [[*row, cell] for row, cell in zip(rows, ["other", *range(7)], strict=True)]
    x, _ = read(save("m.tsv", rows), samples=sheet(), drop_unmatched=True)
    np.testing.assert_array_equal(x, VALUES)


def test_two_id_columns_that_disagree():
    matrix = save("m.tsv", [["gene", *range(1, 7)], *BODY])
    columns = [range(1, 7), [3, 1, 2, 6, 5, 4], "cabfed"]
    x, said = read(
        matrix, samples=save("s.tsv", [["#", "tube", "arm"], *zip(*columns, strict=True)])
    )
    assert ("".join(x.arm.values), "by 'tube'" in said) == ("abcdef", True)
    columns[0] = [2, 1, 3, 4, 5, 6]
    save("s.tsv", [["well", "tube", "arm"], *zip(*columns, strict=True)])
    with pytest.raises(hd.InputError, match=r"'well', 'tube'.*--id-column"):
        read(matrix, samples="s.tsv")
    assert "".join(read(matrix, samples="s.tsv", id_column="tube")[0].arm.values) == "abcdef"


@pytest.mark.parametrize(
    ("form", "words"), [("bam/s{}.sorted.bam", "folders"), ("S0{}", "leading zeros")]
)
def test_ids_that_nearly_match_are_shown(form, words):
    names = [form.format(at) for at in range(6)]
    with pytest.raises(hd.InputError, match=f"'{re.escape(names[0])}'.*'s0'.*{words}"):
        read(save("m.tsv", [["gene", *names], *BODY]), samples=sheet())


@pytest.mark.parametrize(
    ("cells", "kept"),
    [
        ("1.1 1.10 1.1 1.10 1.1 1.10", None),
        ("None 10 None 10 20 20", None),
        ("NA EU NA EU AS AS", None),
        ("TRUE FALSE TRUE 010 10 x", None),
        ("M F NA M F F", ["M", "F", "", "M", "F", "F"]),
        ("51 None 43 38.5 2 2.0", [51, np.nan, 43, 38.5, 2, 2]),
    ],
)
def test_labels_stay_text_and_numbers_numbers(cells, kept):
    x, _ = read(save("m.tsv", [HEAD, *BODY]), samples=sheet(column=cells.split()))
    np.testing.assert_array_equal(x.column.values, kept or cells.split())


def test_comments_and_notes_in_a_sheet():
    notes = ['"one, two, three, four\nfive"', *"bcdef"]
    rows = [
        ["#ID", "Day", "Note"],
        ["#1", 1, 1],
        ["ID", "DAY", "NOTE"],
        ["#q2:types", "numeric", "text"],
    ]
    save("s.csv", [*rows, *zip(NAMES, ["pre", "post"] * 3, notes, strict=True)], ",")
    x, said = read(save("m.tsv", [HEAD, *BODY]), samples="s.csv")
    assert (x.NOTE.values[0], x.DAY.values[1], said) == ("one, two, three, four five", "post", "")


def test_a_hint_never_names_another_visit():
    assert "'day 07'?" in str(unknown("visit", "Day7", ["day 01", "day 07"]))
    assert "Did you mean" not in str(unknown("visit", "day 2", ["day 1", "day 7"]))


@pytest.mark.parametrize("flag", ["--by", "--compare", "--sel"])
def test_other_spellings_of_a_label_are_pointed_out(hdsign, flag):
    hd.import_cohort(
        save("m.tsv", [HEAD, *BODY]), "c.zarr", samples=sheet(arm=["a b"] * 3 + ["A  b"] * 3)
    )
    assert (
        "b' differ only" in hdsign("test", "c.zarr", flag, "arm" + "=a b" * (flag == "--sel")).err
    )


@pytest.mark.parametrize("name", ["mg/kg", "adjustment"])
def test_a_group_keeps_its_column_whatever_it_is_called(hdsign, name):
    hd.import_cohort(save("m.tsv", [HEAD, *BODY]), "c.zarr", samples=sheet(**{name: "xxxyyy"}))
    for ending in ("nc", "zarr", "csv"):
        hdsign("screen", "c.zarr", "--window", 7, "--by", name, "-o", f"r.{ending}")
    assert [line[0] for line in Path("r.csv").read_text().splitlines()[1:]] == ["x", "y"]


@pytest.mark.parametrize(("mark", "cell"), [(";", "9,370"), ("\t", "4.890")])
def test_thousands_beside_whole_counts_are_a_question(mark, cell):
    save("m.txt", [["gene", "a", "b"], ["G1", 81, cell], ["G2", cell, 7]], mark)
    with pytest.raises(hd.InputError, match="--decimal"):
        read("m.txt")
    other = "." if "," in cell else ","
    assert read("m.txt", decimal=other)[0].values[1, 0] == int(re.sub(r"\D", "", cell))


def test_the_decimal_option_cannot_make_thousands_in_another_file():
    assert read_mu(
        save("mu.csv", [["G1", 8.125], ["G2", 1.375]], ","), Reading(decimal=",")
    ).tolist() == [8.125, 1.375]
    with pytest.raises(hd.InputError, match="thousands"):
        read_mu(save("mu.tsv", [["G1", 8.125], ["G2", 1.375]]), Reading(decimal=","))


def test_geo_and_gct():
    about = [
        ["!Sample_geo_accession", *NAMES],
        ["!Sample_characteristics_ch1", *["day: 0", "sex: F"] * 3],
    ]
    start, end = ["!series_matrix_table_begin"], ["!series_matrix_table_end"]
    x, _ = read(save("g.txt", [*about, start, ["ID_REF", *NAMES], *BODY, end]), samples="g.txt")
    np.testing.assert_array_equal(x, VALUES)
    assert x.sex.values.tolist() == ["", "F"] * 3
    with pytest.raises(hd.InputError, match="supplementary"):
        read(save("g.txt", [*about, start, ["ID_REF", *NAMES], end]))
    assert read(save("m.tsv", [HEAD, *BODY]), samples="g.txt")[0].day.values[0] == 0
    x, _ = read(
        save(
            "m.gct", [["#1.3"], [1, 2, 0, 1], ["id", "a", "b"], ["dose", -666, 5], ["G", 1.5, -666]]
        )
    )
    np.testing.assert_array_equal([x.dose, x[:, 0]], [[np.nan, 5], [1.5, np.nan]])


def test_long_tables():
    rows = [
        [s, g, f"arm{i % 2}", VALUES[i, j]]
        for i, s in enumerate(NAMES)
        for j, g in enumerate(GENES)
    ]
    save("long.csv", [["who", "gene", "arm", "level"], *rows[:-1]], ",")
    for options in ({}, {"duplicates": "mean"}):
        with pytest.raises(hd.InputError, match="--long FEATURE,SAMPLE,VALUE"):
            read("long.csv", **options)
    x, _ = read("long.csv", long=["gene", "who", "level"])
    np.testing.assert_array_equal(x.values.ravel(), [*VALUES.ravel()[:-1], np.nan])
    assert x.arm.values.tolist() == ["arm0", "arm1"] * 3
    save(
        "long.csv", [["who", "gene", "arm", "level"], *rows, [*rows[0][:3], VALUES[0, 0] + 2]], ","
    )
    with pytest.raises(hd.InputError, match="'G0' in sample 's0'"):
        read("long.csv", long=["gene", "who", "level"])
    x, _ = read("long.csv", long=["gene", "who", "level"], duplicates="mean")
    assert x.values[0, 0] == pytest.approx(VALUES[0, 0] + 1)


def test_a_workbook_is_read_as_it_is_shown():
    book = openpyxl.Workbook()
    for row in [["id", "arm", "age"], *([at + 1, "ab"[at // 3], 30 + at] for at in range(6))]:
        book.active.append(row)
    for (cell,) in book.active["A2:A7"]:
        cell.number_format = "000"
    book.active.merge_cells("B2:B4")
    book.active["C3"] = '=""'
    book.save("draft.xlsx")
    with zipfile.ZipFile("draft.xlsx") as old, zipfile.ZipFile("s.xlsx", "w") as new:
        for name in old.namelist():  # As Excel saves a formula whose value is empty text.
            new.writestr(name, old.read(name).replace(b'<c r="C3"', b'<c r="C3" t="str"'))
    x, _ = read(
        save("m.tsv", [["gene", *(f"00{at}" for at in range(1, 7))], *BODY]), samples="s.xlsx"
    )
    assert "".join(x.arm.values) == "aaabbb"
    np.testing.assert_array_equal(x.age, [30, np.nan, 32, 33, 34, 35])


def test_any_level_of_bzip2_and_the_unpacked_size(monkeypatch):
    Path("m.bz2").write_bytes(bz2.compress(Path(save("m.tsv", [HEAD, *BODY])).read_bytes(), 1))
    np.testing.assert_array_equal(read("m.bz2")[0], VALUES)
    Path("s.gz").write_bytes(gzip.compress(b"id,arm\n" + b"a,b\n" * 10_000))
    monkeypatch.setattr("hdsign_dask.io.text.lines.MAX_WHOLE_FILE", 1000)
    with pytest.raises(hd.InputError, match="over the limit"):
        read("m.bz2", samples="s.gz")


@pytest.mark.parametrize(
    ("start", "words"),
    [
        (b"CDF\x05\0\0", "nccopy"),
        (b"%%MatrixMarket matrix\n", "h5ad"),
        (b"6 2 1\n# a b\n0 0 0 1 1 1\n", "CLS"),
        (gzip.compress(b"X\n\0\0\0\3", mtime=0), "of R"),
        (gzip.compress(b"CDF\x01", mtime=0), "Unpack"),
    ],
)
def test_other_formats_are_named(start, words):
    Path("file").write_bytes(start)
    with pytest.raises(hd.InputError, match=words):
        read("file")


PAIRS = [("A", "G1"), ("A", "G2"), ("B", "G2"), ("B", "G3")]


@pytest.mark.parametrize(
    ("name", "rows", "options"),
    [
        ("s.gmx", [["A", "B"], ["", ""], ["G1", "G2"], ["G2", "G3"]], {}),
        (
            "s.gmt",
            [
                ["# name", "about", "members"],
                ["A", "", "G1,1", "G2,-.5"],
                ["B", "", "G2,1", "G3,1"],
            ],
            {},
        ),
        (
            "s.txt",
            [
                ["!gaf-version: 2.2"],
                *(["D", "Q", g, "", s] for s, g in PAIRS),
                ["D", "Q", "X", "NOT|in", "A"],
            ],
            {},
        ),
        ("s.txt", [["id", "category", "gene", "term"], *([1, "c", g, s] for s, g in PAIRS)], {}),
        ("s.txt", [["HGNC symbol", "whatever"], *((g, s) for s, g in PAIRS)], {}),
        (
            "s.txt",
            [["x", "y", "z"], *((g, 1, s) for s, g in PAIRS)],
            {"set_column": "z", "member_column": "x"},
        ),
        ("s.txt", [(g, 1, s) for s, g in PAIRS], {"set_column": "3", "member_column": "1"}),
    ],
)
@pytest.mark.filterwarnings("ignore::hdsign_dask.HdsignWarning")
def test_formats_of_sets(name, rows, options):
    assert hd.read_sets(save(name, rows), **options) == {"A": ["G1", "G2"], "B": ["G2", "G3"]}


def test_sets_that_are_unclear_or_single():
    assert hd.read_sets(save("mine.grp", [["# about"], ["G1"], ["G2"]])) == {"mine": ["G1", "G2"]}
    for rows in (
        [["x", "y", "z"], *(("A", g, 1) for g in GENES)],
        [["module", "term", "gene"], *(("m", *pair) for pair in PAIRS)],
    ):
        with pytest.raises(hd.InputError, match="--set-column"):
            hd.read_sets(save("s.txt", rows))
    with pytest.warns(hd.HdsignWarning, match="look like members"):
        hd.read_sets(save("s.gmt", [["A", "TP53", "MX1"], ["B", "IFIT1", "OAS2"]]))
    hd.read_sets(save("s.gmt", [["A", "M5890", "MX1"], ["B", "M5891", "OAS2"]]))


def test_regions_take_features_by_position(hdsign):
    rows = [
        [*row[:1], chrom, *row[1:]]
        for row, chrom in zip(beside("pos", range(10, 80, 10)), ["chr", *"1111XXX"], strict=True)
    ]
    save("r.bed", [["track name=x"], ["chr1", 10, 30, "a"], ["chrX", 0, 50, "a"], ["chr1", 9, 10]])
    flags = ("--features-in", "rows", "--sets", "r.bed", "--min-size", 1, "--json")
    found = read_json(hdsign("screen", save("m.tsv", rows), *flags).out)
    assert [row["set"] for row in found] == ["a", "chr1:9-10"]
    expected = [hd.sign_test(VALUES[:, own]).statistic.item() for own in ([1, 2, 4], [0])]
    assert [row["statistic"] for row in found] == pytest.approx(expected)


def test_a_label_that_is_blank_gives_way_to_another_column():
    rows = beside("entrez", range(100, 107))
    rows[2][0] = ""
    x, said = read(save("m.tsv", rows))
    assert (x.feature.values[1], x.gene.values[0], "'entrez' labels" in said) == ("101", "G0", True)
    assert read("m.tsv", label_column="entrez")[0].identical(x)
