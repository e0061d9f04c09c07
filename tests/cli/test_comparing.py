"""Comparisons from the command line and from a pipeline."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hdsign_dask as hd
from tests.helpers import heavy, read_json
from tests.pipeline.support import table, write_pipeline

FLAGS = (
    "--compare",
    "arm",
    "--reference",
    "<b>0",
    "--covariates",
    "age,site",
    "--categorical",
    "site",
)
WORDS = "arm: =1 (12) against <b>0 (12), adjusted for age (a number), site (3 categories)."


@pytest.fixture
def wanted(hdsign):
    """Writes one table with the samples in rows and the design among its columns."""
    values = heavy(24, 12)
    sheet = pd.DataFrame(
        {"arm": ["=1", "<b>0"] * 12, "age": np.arange(24.5, 48), "site": [1, 2, 3] * 8}
    )
    frame = pd.concat([sheet, pd.DataFrame(values).add_prefix("g")], axis=1)
    frame.rename("s{}".format).rename_axis("id").to_csv("t.csv")
    return hd.sign_test(
        values, compare=sheet.arm, covariates=sheet[["age", "site"]], categorical="site"
    )


def test_the_columns_of_a_design_are_not_taken_for_features(hdsign, wanted):
    done = hdsign("test", "t.csv", "--features-in", "columns", *FLAGS, "--json", "-o", "r.csv")
    (row,) = read_json(done.out)
    assert WORDS in done.err
    assert (row["z"], row["n_features"]) == (pytest.approx(wanted.z.item(), rel=1e-5), 12)
    written = pd.read_csv("r.csv").iloc[0]
    assert written.comparison == "'=1 (12) against <b>0 (12)"
    assert written.adjusted_for == "age (a number), site (3 categories)"


def test_a_pipeline_compares_and_its_report_says_what(hdsign, wanted, tmp_path):
    design = {
        "compare": "arm",
        "reference": "<b>0",
        "covariates": ["age", "site"],
        "categorical": "site",
    }
    source = {"path": "t.csv", "features_in": "columns"}
    hdsign("run", write_pipeline(tmp_path / "p.yaml", input=source, tests=[design], screens=None))
    assert table(Path("out"), "test").z[0] == pytest.approx(wanted.z.item(), rel=1e-5)
    page = Path("out/latest/report.html").read_text(encoding="utf-8")
    assert WORDS.replace("<b>", "&lt;b&gt;") in page


@pytest.mark.usefixtures("wanted")
def test_the_report_shows_a_group_called_comparison_once(hdsign, tmp_path):
    pd.read_csv("t.csv").rename(columns={"arm": "comparison"}).drop(columns="age").to_csv(
        "u.csv", index=False
    )
    source = {"path": "u.csv", "features_in": "columns", "annotations": "site"}
    tests = [{"by": "comparison"}]
    hdsign("run", write_pipeline(tmp_path / "p.yaml", input=source, tests=tests, screens=None))
    assert '"columns": ["comparison", "direction"' in Path("out/latest/report.html").read_text(
        "utf-8"
    )


def test_a_pipeline_is_refused_before_any_work(hdsign, tmp_path):
    pipeline = write_pipeline(tmp_path / "p.yaml", tests=[{"compare": "group", "mu": 1}])
    assert "takes no mu" in hdsign("run", pipeline, code=2).err
    assert not Path("out").exists()


def test_the_influenza_table_gives_a_row_for_each_hour(hdsign, data):
    paired = ("--subject", "Subject", "--visit", "Hours", "--baseline", "0")
    files = (data / "flu_expression.csv.gz", "--samples", data / "flu_samples.csv")
    rows = read_json(hdsign("test", *files, *paired, "--compare", "Condition", "--json").out)
    hours = sorted(set(pd.read_csv(data / "flu_samples.csv").Hours) - {0})
    assert [row["Hours"] for row in rows] == hours
    assert [row["Hours"] for row in rows if row["pvalue"] < 0.05] == hours[hours.index(45) :]


@pytest.fixture
def visits(hdsign):
    """Writes three visits of 24 subjects, and returns the same as a labelled array."""
    who = np.arange(72) // 3
    sheet = pd.DataFrame(
        {
            "who": [f"p{one}" for one in who],
            "day": np.tile([0, 7, 28.5], 24),
            "dose": np.array(["none", "low", "high"])[who % 3],
            "sex": np.array(["f", "m"])[who // 12],
            "a,b": np.array(["x", "y"])[who % 2],
        }
    )
    values = pd.DataFrame(heavy(72, 12) + 2 * (sheet.dose == "high").to_numpy()[:, None])
    names = [f"s{at}" for at in range(72)]
    values.add_prefix("g").set_axis(names).T.to_csv("x.csv")
    sheet.set_axis(names).rename_axis("id").to_csv("sheet.csv")
    return hd.open_cohort(hd.import_cohort("x.csv", "x.zarr", samples="sheet.csv"))


@pytest.mark.parametrize(
    ("flags", "by"),
    [
        (("--by", "sex", "--by", "dose"), ["sex", "dose"]),
        (("--by", "sex,dose"), ["sex", "dose"]),
        (("--by", "a,b"), "a,b"),
    ],
)
@pytest.mark.filterwarnings("ignore:Samples that share their 'who'")
def test_every_by_counts(hdsign, visits, flags, by):
    rows = read_json(hdsign("test", "x.zarr", *flags, "--json").out)
    expected = hd.sign_test(visits, by=by)
    assert [row["z"] for row in rows] == pytest.approx(expected.z.values.ravel())
    assert rows[0].keys() >= set(expected.dims)


def test_a_pipeline_with_contrasts_and_units_has_them_in_its_report(hdsign, visits, tmp_path):
    design = {"compare": "dose", "reference": "none", "contrasts": "reference", "unit": "who"}
    screens = [{"window": 6, **design}]
    hdsign("run", write_pipeline(tmp_path / "p.yaml", input="x.zarr", screens=screens))
    found, expected = table(Path("out"), "screen"), hd.screen(visits, hd.Windows(6), **design)
    assert found.z.tolist() == pytest.approx(expected.z.values.ravel())
    assert found.contrast.tolist() == ["high vs none"] * 2 + ["low vs none"] * 2
    assert set(found.n_units) == {24}
    page = Path("out/latest/report.html").read_text(encoding="utf-8")
    assert "Each group is tested against the reference" in page
    assert "The samples belong to 24 units, by who, of 3 samples" in page
    assert '"columns": ["set", "contrast", "comparison"' in page
    assert hd.plot(expected, "heatmap").get_xlabel().startswith("contrast")


def test_four_pairs_of_counts_give_hits_by_rotation(hdsign, data):
    counts, sheet, genes = (
        data / "airway" / one for one in ("counts.csv.gz", "samples.csv", "genes.csv.gz")
    )
    done = hdsign(
        *("screen", counts, "--samples", sheet, "--features", genes, "--match-on", "symbol"),
        *("--sets", data / "hallmark.gmt", "--counts", "--calibration", "rotation", "--json"),
        *("--subject", "celltype", "--visit", "dex", "--baseline", "control"),
    )
    assert sum(row["pvalue_adjusted"] <= 0.05 for row in read_json(done.out)) >= 40
    assert "The p-values come from rotations" in done.err


def test_the_conditions_of_the_influenza_study_drift_apart(hdsign, data):
    files = data / "flu_expression.csv.gz", "--samples", data / "flu_samples.csv"
    done = hdsign("test", *files, "--compare", "Condition:Hours", "--unit", "Subject", "--json")
    (row,) = read_json(done.out)
    assert row["pvalue"] < 0.01
    assert row["n_units"] == 17
