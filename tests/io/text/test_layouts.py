"""Tables of other programs and sets in other shapes, read rightly or refused by name."""

import json
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import hdsign_dask as hd
from hdsign_dask.io.results import write_table
from tests.helpers import heavy

pytestmark = pytest.mark.filterwarnings("ignore::hdsign_dask.HdsignWarning")

SHEET = pd.DataFrame({"id": ["S1", "S2", "S3"], "arm": [*"aba"]})
VALUES = [[1.5, 2], [0, 1], [2, 0.5]]
LAYOUTS = {
    "olink": (
        "My project,,,,\nNPX data,,,,\nPanel,One,One,One,One\nAssay,A,B,Plate ID,QC Deviation\n"
        "Uniprot ID,P1,P2,,\nOlinkID,OID1,OID2,,\n,,,,\nS1,1.5,2,p1,0.1\nS2,0,1,p1,0.2\n"
        "S3,2,0.5,p2,0.1\nCTRL,1,No Data,p1,0\nCTRL,1,1,p2,0\n,,,,\nLOD,0.2,0.1,,\n"
        "Missing Data freq.,12%,0%,,\n",
        {},
    ),
    "plink": (
        "FID IID PAT MAT SEX PHENOTYPE A B\n"
        "F S1 0 0 1 2 1.5 2\nF S2 0 0 2 1 0 1\nG S3 0 0 1 -9 2 0.5\n",
        {},
    ),
    "plink, turned": (
        "CHR\tSNP\t(C)M\tPOS\tCOUNTED\tALT\tS1\tS2\tS3\n1\tA\t0\t5\tG\tT\t1.5\t0\t2\n1\tB\t0\t9\tC\tT\t2\t1\t0.5\n",
        {},
    ),
    "unwanted columns": (
        "Protein,S1,Length,Length,S2,Ratio,S3\nA,1.5,432,1,0,Inf,2\nB,2,410;388,2,1,0.5,0.5\n",
        {},
    ),
    "long": (
        "who,day,gene,value\n"
        + "".join(f"S,{i + 1},{g},{VALUES[i][j]}\n" for i in range(3) for j, g in enumerate("AB")),
        {"long": ["gene", "who+day", "value"], "samples": None},
    ),
    "geo": (
        '!Series_summary\t"so-called "high""\n!Sample_geo_accession\t"S1"\t"S2"\t"S3"\n'
        '!Sample_characteristics_ch1\t"size: 5""\t"size: 6""\t"size: 7""\n'
        '!Sample_characteristics_ch1\t"arm: a"\t"arm: b"\t"arm: a"\n!series_matrix_table_begin\n'
        '"ID_REF"\t"S1"\t"S2"\t"S3"\n"A"\t1.5\t0\t2\n"B"\t2\t1\t0.5\n',
        {"samples": None},
    ),
}
SETS = {"Moved": ["G1", "G2", "G3"], "Still": ["G4", "G5"], "Cell cycle": ["G6", "G1", "G7"]}
SET_FILES = {
    "columns.csv": "Moved,Still,Cell cycle\nG1,G4,G6\nG2,G5,G1\nG3,,G7\n",
    "rows.csv": "Moved,-,G1,G2,G3\nStill,about,G4,G5\nCell cycle,more,G6,G1,G7\n",
    "msigdb.json": json.dumps(
        {name: {"pmid": "1", "geneSymbols": one} for name, one in SETS.items()}
    ),
    "lists.txt": json.dumps(SETS, indent=1),
}


def imported(folder, text, **options):
    (folder / "m.txt").write_text(text, "utf-8")
    options = {"samples": SHEET, "drop_unmatched": True, "overwrite": True} | options
    return hd.open_cohort(hd.import_cohort(folder / "m.txt", folder / "c.zarr", **options))


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_gives_its_values_and_nothing_else(tmp_path, name):
    x = imported(tmp_path, LAYOUTS[name][0], **LAYOUTS[name][1])
    assert (x.values.tolist(), x.feature.values.tolist()) == (VALUES, ["A", "B"])
    assert name == "long" or x.arm.values.tolist() == [*"aba"]


def test_a_bad_cell_that_is_wanted_still_stops_the_import(tmp_path):
    for name, good in ("olink", "S2,0,1"), ("unwanted columns", "2,1,0.5"):
        with pytest.raises(hd.InputError, match="'1;2' in column"):
            imported(tmp_path, LAYOUTS[name][0].replace(good, good.replace(",1", ",1;2")))


@pytest.mark.parametrize("top", [",arm\n", '"","arm"\n', ",My study\nid,arm\n"])
def test_a_sheet_of_one_column_beside_its_row_names(tmp_path, top):
    (sheet := tmp_path / "sheet.csv").write_text(top + "S1,a\nS2,b\nS3,c\n")
    x = imported(tmp_path, "gene,S1,S2,S3\nA,1.5,0,2\nB,2,1,0.5\n", samples=sheet)
    assert x.arm.values.tolist() == [*"abc"]


def test_a_line_of_geo_that_lacks_a_sample_is_refused(tmp_path):
    with pytest.raises(hd.InputError, match="one cell for each of the 3 samples"):
        imported(tmp_path, LAYOUTS["geo"][0].replace('"arm: b"\t', ""), samples=None)


def test_a_workbook_with_a_damaged_index_is_refused(tmp_path):
    SHEET.to_excel(path := tmp_path / "m.xlsx")
    path.write_bytes(path.read_bytes().replace(b"PK\x01\x02", b"PK\x01\x07"))
    with pytest.raises(hd.InputError, match="cut short or damaged"):
        hd.import_cohort(path, tmp_path / "c.zarr")


def test_a_long_table_finds_its_samples_from_the_design_or_says_how(hdsign):
    x = heavy(12, 5).reshape(6, 2, 5)
    xr.DataArray(x, dims=("who", "task", "channel")).to_dataframe("v").to_csv("long.csv")
    flags = "test", "long.csv", "--long", "channel,who,v"
    assert "--long channel,who+task,v" in hdsign(*flags, code=2).err
    done = hdsign(*flags, "--subject", "who", "--visit", "task", "--baseline", 0, "--json")
    assert json.loads(done.out)[0]["z"] == pytest.approx(hd.sign_test(x[:, 1] - x[:, 0]).z.item())


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("S1-01A,S2-01A,S3-11B", "only prefixes"),
        ("Score S1,Score S2,Score S3,LFQ S1,LFQ S2,LFQ S3", "several groups of columns: 'Score …'"),
    ],
)
def test_ids_that_are_part_of_the_labels_are_said_to_be(tmp_path, header, message):
    with pytest.raises(hd.InputError, match=message):
        imported(tmp_path, f"gene,{header}\nG1{',1.5' * len(header.split(','))}\n")


def test_a_sheet_on_another_tab_is_found_and_its_hidden_rows_are_named(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "study.xlsx") as book:
        pd.DataFrame(VALUES, SHEET.id, ["A", "B"]).to_excel(book, sheet_name="values")
        pd.DataFrame({"notes": ["by", "whom"]}).to_excel(book, sheet_name="about")
        SHEET.to_excel(book, sheet_name="samples", index=False)
    book = openpyxl.load_workbook(path)
    book["samples"].row_dimensions[3].hidden = True
    book.save(path)
    with pytest.warns(hd.HdsignWarning, match=r"1 row\(s\) of the tab 'samples' are hidden"):
        x = hd.open_cohort(hd.import_cohort(path, tmp_path / "c.zarr", samples=path))
    assert (x.values.tolist(), x.arm.values.tolist()) == (VALUES, [*"aba"])


def test_any_spelling_of_gcts_code_is_missing(tmp_path):
    text = "#1.3\n1\t3\t0\t1\nid\tS1\tS2\tS3\ndose\t-666.0\t1.5\t-666\nA\t1\t2\t3\n"
    np.testing.assert_array_equal(imported(tmp_path, text).dose, [np.nan, 1.5, np.nan])


@pytest.mark.parametrize("name", SET_FILES)
def test_sets_in_any_shape(tmp_path, name):
    (path := tmp_path / name).write_text(SET_FILES[name])
    assert hd.read_sets(path) == SETS
    x = pd.DataFrame(heavy(8, 8)).add_prefix("G")
    assert hd.screen(x, path, min_size=1).equals(hd.screen(x, SETS, min_size=1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"a": ["G1"], "a": ["G2"]}', "the name 'a' twice"),
        ('{"a": ' + "[" * 100_000, "nested over the limit of 30"),
        ('{"a": {"genes": 3}}', "not of sets"),
        ('{"a": ["G1"\n"G2"]}', "line 2: this is not valid JSON"),
    ],
    ids=range(4),
)
def test_json_that_is_no_sets_is_refused(tmp_path, text, message):
    (tmp_path / "s.json").write_text(text)
    with pytest.raises(hd.InputError, match=message):
        hd.read_sets(tmp_path / "s.json")


def test_sets_whose_names_look_like_members_are_not_guessed_in_silence(tmp_path):
    (tmp_path / "s.csv").write_text("MYC,JUN,FOS\nG1,G2,G3\nG4,G5,G6\n")
    with pytest.warns(hd.HdsignWarning, match="in rows or in columns. It was read by rows"):
        assert list(hd.read_sets(tmp_path / "s.csv")) == ["MYC", "G1", "G4"]


def test_signs_of_members_are_not_dropped_in_silence(tmp_path):
    (tmp_path / "s.csv").write_text("source,target,k\nT,G1,1\nT,G2,-1\n")
    with pytest.warns(hd.HdsignWarning, match="weights or signs in 'k'"):
        hd.read_sets(tmp_path / "s.csv")


NAMES = st.text("abcXYZ 5'é-", min_size=1, max_size=6).map(lambda text: f"Set {text}.")
MEMBERS = st.lists(st.integers(0, 30).map("G{}".format), min_size=2, max_size=6, unique=True)


@settings(max_examples=40)
@given(st.dictionaries(NAMES, MEMBERS, min_size=2, max_size=5), st.sampled_from(",;\t"))
def test_any_sets_come_back_from_columns_and_from_json(tmp_path, sets, delimiter):
    columns = pd.DataFrame({name: pd.Series(members) for name, members in sets.items()})
    columns.to_csv(tmp_path / "s.csv", sep=delimiter, index=False)
    (tmp_path / "s.json").write_text(json.dumps(sets))
    assert hd.read_sets(tmp_path / "s.csv") == hd.read_sets(tmp_path / "s.json") == sets


@settings(max_examples=120)
@given(st.sampled_from([*LAYOUTS, *SET_FILES]), st.data())
def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path, name, data):
    text = SET_FILES.get(name) or LAYOUTS[name][0]
    at = data.draw(st.integers(0, len(text)))
    text = (
        text[:at]
        + data.draw(st.text(',\t\n"{ 1#', max_size=3))
        + text[at + data.draw(st.integers(0, 30)) :]
    )
    (tmp_path / name).write_text(text)
    with suppress(hd.InputError):
        if name in SET_FILES:
            assert any(hd.read_sets(tmp_path / name).values())
        else:
            assert imported(tmp_path, text, **LAYOUTS[name][1]).size


@pytest.mark.parametrize("delimiter", ",\t")
def test_a_table_that_we_write_loads_whole(tmp_path, delimiter):
    labels = ["-/-", "5' end", "set #2", 'a "b"', "x,y\tz", "plain"]
    with pytest.warns(hd.HdsignWarning, match="'-/-' got an apostrophe"):
        write_table(
            pd.DataFrame({"set": labels, "p": [np.nan, *[1e-300] * 5]}),
            path := tmp_path / "t",
            delimiter,
        )
    found = pd.read_csv(path, sep=delimiter)
    assert (found["set"].tolist(), found.p.count()) == (["'-/-", *labels[1:]], 5)
    assert Path(path).read_text().endswith(f"\nplain{delimiter}1e-300\n")
    if shutil.which("Rscript"):
        code = f'writeLines(read.table("t", sep={json.dumps(delimiter)}, header=TRUE)$set)'
        done = subprocess.run(
            ["R", "--no-echo"], input=code + "\n", cwd=tmp_path, capture_output=True, text=True
        )
        assert done.stdout.splitlines() == found["set"].tolist()
