import contextlib
import os
import pty
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hdsign_dask as hd
from tests.helpers import EXAMPLE, assert_matches, heavy, read_json

FLU = ("--sample-dim", "subject", "--feature-dim", "gene")
PAIRED = ("--subject", "Subject", "--visit", "Hours", "--baseline", "0")


@pytest.fixture
def store(hdsign):
    hdsign(
        "simulate",
        "c.zarr",
        "--n-samples",
        14,
        "--n-features",
        200,
        "--shift",
        2,
        "--chunks",
        "5,60",
    )
    return "c.zarr"


def test_influenza_as_a_whole(hdsign, data, expected):
    (row,) = read_json(
        hdsign("test", data / "flu_change.zarr", *FLU, "--sel", "hour=12", "--json").out
    )
    assert (round(row["z"], 10), row["hour"]) == (12.6078872742, 12)
    assert_matches(row, expected["by_definition"]["flu hour 12"]["optimal"])
    assert (
        len(
            read_json(
                hdsign("test", data / "flu_change.zarr", *FLU, "--nan-policy", "omit", "--json").out
            )
        )
        == 14
    )
    assert "subject 'flu0" in hdsign("test", data / "flu_change.zarr", *FLU, code=2).err


def test_influenza_by_module(hdsign, data, expected):
    done = hdsign(
        "screen",
        data / "flu_change.zarr",
        "--sets",
        data / "btm.gmt",
        *FLU,
        "--nan-policy",
        "omit",
        "-o",
        "hits.csv",
    )
    hits = pd.read_csv("hits.csv").set_index(["hour", "set"])
    assert len(hits) == 14 * 346
    assert set(hits.pvalue.groupby("hour").count()) == {241}
    assert "too_small 1,330" in done.out
    for name, values in expected["by_definition"]["flu hour 60, btm.gmt, optimal"].items():
        row = hits.loc[60, name]
        assert_matches(row, values)
        assert (row.pvalue, row.n_features) == (values["pvalue_exact"], values["n_features"])


@pytest.mark.parametrize(("shuffled", "by"), [(False, False), (True, True)])
def test_influenza_from_the_table_gives_the_numbers_of_the_store(hdsign, data, shuffled, by):
    sheet = pd.read_csv(data / "flu_samples.csv")
    (sheet.sample(frac=1, random_state=0) if shuffled else sheet).to_csv("sheet.csv", index=False)
    hdsign("import", data / "flu_expression.csv.gz", "flu.zarr", "--samples", "sheet.csv")
    sets = ("--sets", data / "btm.gmt")
    done = hdsign("screen", "flu.zarr", *sets, *PAIRED, *("--by", "Condition") * by, "-o", "a.csv")
    hdsign(
        "screen",
        data / "flu_change.zarr",
        *sets,
        *FLU,
        "--nan-policy",
        "omit",
        *("--by", "condition") * by,
        "-o",
        "b.csv",
    )
    ours, theirs = (
        pd.read_csv(name).drop(columns="adjustment").set_axis(range(19 + by), axis=1)
        for name in ("a.csv", "b.csv")
    )
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-8, atol=0)
    assert "3 missed visit(s)" in done.err


def test_files_are_tested_directly_with_the_flags_of_import(hdsign):
    design = ("--subject", "subject", "--visit", "day", "--baseline", 0, "--json")
    sheet, sets = ("--samples", EXAMPLE / "samples.csv"), ("--sets", EXAMPLE / "pathways.gmt")
    hdsign("import", EXAMPLE / "expression.csv", "c.zarr", *sheet)
    direct = hdsign("screen", EXAMPLE / "expression.csv", *sheet, *sets, *design).out
    assert direct == hdsign("screen", "c.zarr", *sets, *design).out
    assert "raw levels" in hdsign("screen", EXAMPLE / "expression.csv", *sets).err
    assert "--features-in" in hdsign("test", EXAMPLE / "expression.csv", code=2).err
    (row,) = read_json(
        hdsign("test", "c.zarr", *design, "--sel", "day=1", "--sel", "arm=vaccine").out
    )
    assert (row["day"], row["n_samples"]) == (1, 10)
    assert sorted(path.name for path in Path().iterdir()) == ["c.zarr"]


def test_a_table_that_carries_its_own_design(hdsign):
    levels = pd.read_csv(EXAMPLE / "expression.csv", index_col=0).T
    pd.read_csv(EXAMPLE / "samples.csv", index_col=0).join(levels).to_csv("all.csv")
    design = ("--subject", "subject", "--visit", "day", "--baseline", 0, "--by", "arm")
    apart = hdsign(
        "test", EXAMPLE / "expression.csv", "--samples", EXAMPLE / "samples.csv", *design
    )
    assert hdsign("test", "all.csv", "--features-in", "columns", *design).out == apart.out


def test_netcdf_and_a_bare_array_are_tested_in_place(hdsign):
    values = heavy(12, 9)
    x = xr.DataArray(values.T, {"gene": list("abcdefghi"), "who": list("ABCDEFGHIJKL")}, name="v")
    x.to_netcdf("a.nc", engine="h5netcdf")
    xr.DataArray(values.T, dims=("sample", "feature")).to_dataset(name="v").to_zarr(
        "bare", consolidated=False
    )
    pd.DataFrame({"id": list("ABCDEFGHIJKL"), "arm": "x"}).to_csv("sheet.csv")
    for source, *flags in (
        ("a.nc", "--samples", "sheet.csv", "--by", "arm"),
        ("a.nc", "--features-in", "rows"),
        ("bare/v", "--features-in", "rows"),
    ):
        assert_matches(
            read_json(hdsign("test", source, *flags, "--json").out)[0], hd.sign_test(values)
        )


def test_mu_as_a_number_and_as_a_file(hdsign, store):
    x = hd.open_cohort(store)
    mu = pd.Series(np.linspace(0, 1, 200), x.indexes["feature"])
    mu[::-1].to_csv("mu.csv", header=["mu"])
    for flag, value in (("-0.5", -0.5), ("mu.csv", mu)):
        assert_matches(
            read_json(hdsign("test", store, "--mu", flag, "--json").out)[0],
            hd.sign_test(x, mu=value),
        )


def test_top_lists_the_leading_features_of_each_test(hdsign, store):
    flags = ("--weight", "mean,adaptive", "--by", "group", "--top", 4)
    x = hd.open_cohort(store)
    for row in read_json(hdsign("test", store, *flags, "--json").out):
        shares = hd.contributions(x, weight=row["best_weight"], by="group").contribution
        leading = shares.sel(group=row["group"]).to_series().nlargest(4)
        assert [one["feature"] for one in row["top"]] == list(leading.index)
        np.testing.assert_allclose([one["contribution"] for one in row["top"]], leading)
    assert leading.index[0] in hdsign("test", store, *flags).out


def test_workers_and_a_scheduler_give_the_numbers_of_threads(hdsign, store, cluster):
    (alone,) = read_json(hdsign("test", store, "--json").out)
    for flags in (("--workers", 2), ("--scheduler", cluster.scheduler_address)):
        assert read_json(hdsign("test", store, "--json", *flags).out) == [pytest.approx(alone)]


READERS = {
    "csv": pd.read_csv,
    "tsv": lambda path: pd.read_csv(path, sep="\t"),
    "json": lambda path: pd.read_json(path, precise_float=True),
    "parquet": pd.read_parquet,
    "zarr": lambda path: xr.load_dataset(path, engine="zarr").to_dataframe().reset_index(),
    "nc": lambda path: xr.load_dataset(path).to_dataframe().reset_index(),
}


@pytest.mark.parametrize("suffix", READERS)
def test_output_by_extension_and_formulas_stay_text(hdsign, store, suffix):
    names = ["=cmd|x", "+1", "-2", "@SUM(A1)", "plain, with a comma"]
    sets = {
        name: [f"feature{i:03}" for i in range(at * 9, at * 9 + 9)] for at, name in enumerate(names)
    }
    Path("sets.gmt").write_text(
        "".join("\t".join([name, "", *members]) + "\n" for name, members in sets.items())
    )
    hdsign("screen", store, "--sets", "sets.gmt", "-o", f"out/hits.{suffix}")
    table = READERS[suffix](f"out/hits.{suffix}")
    assert (
        table["set"].tolist()
        == [f"'{name}" if suffix in ("csv", "tsv") else name for name in names[:4]] + names[4:]
    )
    np.testing.assert_allclose(table.z, hd.screen(store, sets).z)
    assert [path.name for path in Path("out").iterdir()] == [f"hits.{suffix}"]


def test_output_replaces_only_results(hdsign, store):
    Path("notes.csv").write_text("mine")
    Path("folder.zarr").mkdir()
    Path("folder.zarr/thesis").write_text("mine")
    for target, words in (
        ("notes.csv", "--overwrite"),
        ("hits.txt", ".parquet"),
        ("c.zarr", "overlaps"),
    ):
        assert words in hdsign("test", store, "-o", target, code=2).err
    assert "not an output" in hdsign("test", store, "-o", "folder.zarr", "--overwrite", code=2).err
    assert Path("notes.csv").read_text() == Path("folder.zarr/thesis").read_text() == "mine"
    for weight in ("sign", "mean"):
        hdsign("test", store, "-o", "hits.csv", "--weight", weight)
    assert pd.read_csv("hits.csv").z[0] == pytest.approx(
        float(hd.sign_test(store, weight="mean").z)
    )


def test_a_failed_write_leaves_the_old_result(hdsign, store, monkeypatch):
    hdsign("test", store, "-o", "hits.csv")
    before = Path("hits.csv").read_bytes()

    def half(_frame, path):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("hdsign_dask.io.results.write_table", half)
    assert "No space" in hdsign("test", store, "-o", "hits.csv", code=1).err
    assert Path("hits.csv").read_bytes() == before
    assert sorted(path.name for path in Path().iterdir()) == ["c.zarr", "hits.csv"]


def test_sets_by_a_coordinate_and_by_windows(hdsign, store):
    modules, windows = (
        read_json(hdsign("screen", store, *flags, "--json").out)
        for flags in (("--sets-by", "module"), ("--window", 50))
    )
    assert [row["z"] for row in modules] == [row["z"] for row in windows]
    assert [(row["set"], row["start"]) for row in windows][1] == ("50-100", 50)
    assert hdsign("screen", store, "--sets-by", "module").out.splitlines()[1].startswith("module0")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("test absent.zarr", "does not exist"),
        ("test .", "not a Zarr store"),
        ("test c.zarr --var x", "choose from 'data'"),
        ("test c.zarr --sel hour=12", "'hour'; choose from 'sample', 'feature'"),
        ("test c.zarr --sel group=c", "choose from 'a', 'b'"),
        ("test c.zarr --sel group", "hour=12"),
        ("test c.zarr --memory 1kB", "needs about"),
        ("test c.zarr --workers 0", "at least 1"),
        ("test c.zarr --workers 2 --scheduler x", "not both"),
        ("test c.zarr --subject group", "all three"),
        ("screen c.zarr", "exactly one of"),
        ("screen c.zarr --window 2.5", "whole number"),
        ("screen c.zarr --sets absent.gmt", "does not exist"),
        ("simulate x.zarr --chunks 5", "two numbers"),
        ("power --family t", "takes --df"),
        ("power --shift 1", "--n-features"),
        ("study --scenario VIII", "'VII'"),
    ],
)
def test_bad_input_is_one_message_and_exit_code_2(hdsign, store, arguments, words):
    done = hdsign(*arguments.split(), code=2)
    assert (done.out, len(done.err.splitlines())) == ("", 1)
    assert words in done.err


def test_power_for_a_family_and_for_a_pilot(hdsign, store):
    rows = read_json(
        hdsign(
            "power", "--df", 3, "--n-features", 400, "--shift", 0.06, "--n-samples", 40, "--json"
        ).out
    )
    assert [(row["weight"], row["samples_needed"]) for row in rows] == [
        ("optimal", 49),
        ("sign", 58),
        ("mean", 147),
    ]
    assert rows[0]["power"] == hd.power(hd.Population.t(3, n_features=400), 40, shift=0.06)
    rows = read_json(hdsign("power", store, "--shift", 0.1, "--json").out)
    assert rows[0]["samples_needed"] == hd.sample_size(hd.pilot(store), shift=0.1)


def test_study_prints_both_tables_and_draws(hdsign):
    out = hdsign("study", "--runs", 20, "--scenario", "II", "--n-features", 200).out
    assert "1.95 (2.06)" in out
    assert "(75.3)" in out
    assert Path("power-curves.png").read_bytes().startswith(b"\x89PNG")
    assert (
        len(
            read_json(
                hdsign("study", "--runs", 5, "--scenario", "I", "--n-features", 200, "--json").out
            )
        )
        == 24 + 9
    )


def test_help_does_not_import_dask():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "hdsign_dask", "--help"],
        capture_output=True,
        text=True,
    )
    assert "screen" in done.stdout
    assert not [
        line for line in done.stderr.splitlines() if line.endswith((" dask", " zarr", " numba"))
    ]


def test_progress_shows_on_a_terminal_only(hdsign, store):
    assert hdsign("test", store).err == ""
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "hdsign_dask", "test", store, "--json"]
    done = subprocess.run(
        command, stdout=subprocess.PIPE, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    )
    os.close(theirs)
    shown = b""
    with os.fdopen(ours, "rb", buffering=0) as terminal, contextlib.suppress(OSError):
        while more := terminal.read(4096):
            shown += more
    assert b"Testing" in shown
    assert len(read_json(done.stdout)) == 1


@pytest.mark.parametrize(
    ("old", "new", "flags", "words"),
    [
        (
            "vaccine",
            "Vaccine",
            ["--by", "arm"],
            "'arm' differs between the samples of subject 'P01'",
        ),
        ("vaccine", "Vaccine", ["--compare", "arm"], "'arm' differs between the samples"),
        ("subject", "SUBJECT", [], "Did you mean 'SUBJECT'?"),
    ],
)
def test_a_slip_in_the_sample_sheet_is_named(hdsign, tmp_path, old, new, flags, words):
    (tmp_path / "sheet.csv").write_text((EXAMPLE / "samples.csv").read_text().replace(old, new, 1))
    design = ["--samples", "sheet.csv", "--subject", "subject", "--visit", "day", "--baseline", 0]
    assert words in hdsign("test", EXAMPLE / "expression.csv", *design, *flags, code=2).err
