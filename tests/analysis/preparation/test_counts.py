"""Counts: the filter, the size factors, and studies from their files."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import hdsign_dask as hd
from tests.helpers import read_json, stored

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")


def counts(n, p, seed=0, level=3.5):
    rng = np.random.default_rng(seed)
    means = rng.lognormal(level, 1.5, p) * rng.uniform(0.4, 2, (n, 1))
    return rng.poisson(means * rng.gamma(5, 0.2, (n, p)))


def literal(x, least=10):
    kept = np.mean(x / (x.sum(axis=1, keepdims=True) / x.sum(axis=1).mean()), axis=0) >= least
    whole = x[:, kept & x.all(axis=0)]
    logs = np.log(whole) - np.log(whole).mean(axis=0)
    factors = np.exp(np.median(logs, axis=1, keepdims=True))
    return kept, np.log2(x[:, kept] / factors + 0.5)


@settings(max_examples=20)
@given(
    st.integers(3, 9), st.integers(30, 300), st.integers(1, 9), st.integers(7, 99), st.booleans()
)
def test_it_is_the_literal_formula_on_any_chunks(n, p, down, across, turned):
    x = counts(n, p, p)
    kept, expected = literal(x)
    given = xr.DataArray(x, {"feature": np.arange(p) * 2}, ("sample", "feature"))
    given = given.chunk(sample=down, feature=across)
    found = hd.normalize_counts(given.T if turned else given).transpose("sample", "feature")
    np.testing.assert_allclose(found, expected, rtol=1e-10)
    assert found.feature.values.tolist() == (2 * np.flatnonzero(kept)).tolist()


def test_it_reads_three_times_and_says_what_it_dropped():
    x = counts(12, 400)
    array, (kept, expected) = stored(x.astype("u4"), (12, 100)), literal(x, 20)
    with pytest.warns(hd.HdsignWarning, match=f"Dropped {np.sum(~kept)} of 400 features"):
        found = hd.normalize_counts(array, min_count=20)
    assert set(array.store.reads.values()) == {3}
    z = hd.sign_test(found, compare=list("ab") * 6).z
    assert set(array.store.reads.values()) == {4}
    assert z.item() == pytest.approx(hd.sign_test(expected, compare=list("ab") * 6).z.item())


def test_every_visit_is_a_library_and_a_missing_one_stays_missing():
    x = counts(12, 200).astype(float)
    expected, x[5] = literal(np.delete(x, 5, axis=0))[1], np.nan
    found = hd.normalize_counts(
        xr.DataArray(x.reshape(3, 4, 200), dims=("day", "sample", "feature"))
    )
    values = found.values.reshape(12, -1)
    np.testing.assert_allclose(np.delete(values, 5, axis=0), expected)
    assert np.isnan(values[5]).all()


def test_with_a_zero_in_every_feature_the_positive_counts_serve():
    x = np.outer([1, 2, 4, 8] * 5, np.arange(100, 300))
    x[np.arange(200) % 20, np.arange(200)] = 0
    with pytest.warns(hd.HdsignWarning, match="Only 0 features lack a zero"):
        factors = hd.normalize_counts(x).size_factor.values
    np.testing.assert_allclose(factors / factors[0], [1, 2, 4, 8] * 5, rtol=0.05)


@pytest.mark.parametrize(
    ("at", "value", "words"),
    [
        ((2, 7), -1, "sample 2, feature 7 is -1"),
        ((2, 7), np.inf, "is inf"),
        (4, 0, "no counts for sample 4"),
        (slice(None), 1, "No feature has a mean count"),
    ],
)
def test_what_is_no_count_is_named(at, value, words):
    x = counts(6, 50).astype(float)
    x[at] = value
    with pytest.raises(hd.InputError, match=words):
        hd.normalize_counts(x)


def test_logarithms_are_noticed():
    with pytest.warns(hd.HdsignWarning, match="logarithms or shares already"):
        hd.normalize_counts(np.log2(counts(6, 50) + 1.5), min_count=1)


def test_real_counts_go_to_a_report_in_one_command(hdsign, data):
    command = (
        *("screen", data / "pickrell_counts.csv.gz", "--samples", data / "pickrell_samples.csv"),
        *("--features", data / "pickrell_genes.csv", "--sets", data / "hallmark.gmt"),
        *("--compare", "gender", "-o", "hits.csv"),
    )
    assert "--match-on Symbol" in hdsign(*command, code=2).err
    command += ("--match-on", "Symbol")
    assert "raw counts" in hdsign(*command).err
    said = hdsign(*command, "--counts", "--report", "r.html").err
    assert "raw counts" not in said
    assert "Dropped" in said
    assert pd.read_csv("hits.csv")["pvalue"].count() == 50


@pytest.mark.parametrize(
    "flags",
    [
        "test --compare arm --top 2",
        "test --compare dose --contrasts pairs",
        "screen --window 10 --position at --compare arm --leading 2 --adjust maxt --n-resamples 99",
        "screen --window 10 --position at --compare arm --competitive",
        "screen --window 10 --position at --subject who --visit arm --baseline a",
    ],
)
def test_each_group_of_by_equals_its_selection(hdsign, flags):
    rng, kinds = np.random.default_rng(0), np.repeat(["common", "rare", "empty"], [12, 12, 4])
    means = np.where(kinds == "common", 30.0, 1.0)[:, None] * np.geomspace(2, 200, 60)
    means[:12, -7:], means[24:] = 1, 1
    coords = {"kind": kinds, "arm": ["a", "b"] * 14, "dose": [*"uuvvww" * 5][:28]}
    coords = {name: ("sample", one) for name, one in (coords | {"who": np.arange(28) // 2}).items()}
    counts = rng.poisson(means * rng.uniform(0.3, 2, (28, 1)))
    x = xr.DataArray(counts, coords | {"at": ("feature", range(60))}, ("sample", "feature"))
    x.to_dataset(name="counts").to_netcdf("x.nc", engine="scipy")
    command, *rest = flags.split()
    rows = read_json(hdsign(command, "x.nc", "--counts", "--json", *rest, "--by", "kind").out)
    assert {row["pvalue"] for row in rows if row["kind"] == "empty"} == {None}
    for kind in "common", "rare":
        done = hdsign(command, "x.nc", "--counts", "--json", *rest, "--sel", f"kind={kind}")
        own = [row for row in rows if row["kind"] == kind and row["status"] != "no_match"]
        for found, expected in zip(own, read_json(done.out), strict=True):
            tops = [[one["feature"] for one in row.pop("top", ())] for row in (found, expected)]
            assert tops[0] == tops[1]
            for name in expected.keys() - {
                "adjustment",
                "n_listed",
                "n_matched",
                "pvalue_adjusted",
            }:
                assert found[name] == pytest.approx(expected[name]), name
