"""Sets of other IDs than the features', as frames and as masks; and AnnData."""

from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

import hdsign_dask as hd
from tests.helpers import assert_same, heavy, read_json

VALUES = heavy(12, 8)
IDS = [f"ENSG0000{at}.{at + 3}" for at in range(8)]
SYMBOLS = ["A", "B", "A", "", "C /// B", "D;D", "E", "---"]
X = xr.DataArray(VALUES, {"feature": IDS, "symbol": ("feature", SYMBOLS)}, ("sample", "feature"))


def of(*members):
    return [hd.sign_test(VALUES[:, list(one)]).statistic.item() for one in members]


def found(sets, x=X, **options):
    return pytest.approx(hd.screen(x, sets, min_size=1, **options).statistic.values.tolist())


def test_all_the_features_of_a_symbol_belong_to_the_set():
    sets = {"first": ["A", "B", "C", "Z"], "second": ["d", "E"]}
    result = hd.screen(X, sets, match_on="symbol", ignore_case=True, min_size=1)
    assert result.statistic.values.tolist() == pytest.approx(of([0, 1, 2, 4], [5, 6]))
    assert (result.n_listed[0], result.n_matched[0], result.n_features[0]) == (4, 3, 4)


def test_the_message_names_the_better_way():
    bare = {"a": ["ENSG00001", "ENSG00002.99"]}
    with pytest.raises(hd.InputError, match=r"--match-on symbol.* would match 2"):
        hd.screen(X, {"a": ["A", "B"]})
    for options in ({}, {"match_on": "symbol"}):
        with pytest.raises(hd.InputError, match=r"--ignore-version.* would match 2"):
            hd.screen(X, bare, **options)
    assert of([1, 2]) == found(bare, ignore_version=True)


def test_a_feature_table_may_lack_rows_repeat_them_and_drop_versions(hdsign):
    X.to_pandas().T.rename(columns="s{}".format).to_csv("x.csv")
    rows = [("A", 0, 11), ("B", 0, 12), ("A", 2, 11), ("B", 5, 12), ("C", 6, None), ("C", 7, 13)]
    table = pd.DataFrame(
        [(s, IDS[at][:9], e) for s, at, e in rows], columns=["gene name", "id", "entrez"]
    )
    table.to_csv("genes.csv", index=False)
    for name, lines in {"gene name": "a\t\tA\nb\t\tB\n", "entrez": "a\t\t11\nb\t\t12\n"}.items():
        Path("sets.gmt").write_text(lines)
        flags = ("--sets", "sets.gmt", "--match-on", name, "--min-size", 1, "--json")
        done = hdsign("screen", "x.csv", "--features-in", "rows", "--features", "genes.csv", *flags)
        assert [row["statistic"] for row in read_json(done.out)] == pytest.approx(
            of([0, 2], [0, 5])
        )
        assert "without the versions" in done.err


def test_real_probes_go_to_a_report_in_one_command(hdsign, data):
    hdsign(
        *("screen", data / "leukaemia_expression.csv.gz", "--sets", data / "hallmark.gmt"),
        *("--samples", data / "leukaemia_samples.csv", "--features", data / "leukaemia_probes.csv"),
        *("--match-on", "Gene Symbol", "--compare", "group", "--covariates", "age,sex"),
        *("--nan-policy", "omit", "-o", "hits.csv", "--report", "r.html"),
    )
    hits = pd.read_csv("hits.csv", index_col="set")
    probes = pd.read_csv(data / "leukaemia_probes.csv")
    measured = pd.read_csv(data / "leukaemia_expression.csv.gz", usecols=[0]).iloc[:, 0]
    probes = probes[probes["Probe Set ID"].isin(measured)]
    for name, members in hd.read_sets(data / "hallmark.gmt").items():
        own = probes[probes["Gene Symbol"].isin(members)]
        assert hits.loc[name, "n_features"] == own["Probe Set ID"].nunique()
    assert hits["pvalue"].count() == 50


def test_a_frame_with_a_third_column():
    frame = pd.DataFrame({"weight": [0.5, 1, -1], "target": IDS[:3], "source": list("aab")})
    with pytest.warns(hd.HdsignWarning, match="sets from 'source'.*'weight' is not used"):
        assert of([0, 1], [2]) == found(frame)
    with pytest.raises(hd.InputError, match="Cannot tell the set and the member"):
        hd.screen(X, pd.DataFrame({"one": list("aab"), "two": list("xyz"), "three": IDS[:3]}))


def test_zeros_and_ones_are_a_mask():
    mask = [0, 0, 1, 1, 0, 1, 0, 0]
    for sets in (
        {"a": mask},
        {"a": np.where(mask, 1, np.nan)},
        np.array([mask]),
        pd.DataFrame({"a": mask}),
        xr.DataArray([mask], dims=("set", "feature")),
    ):
        assert of([2, 3, 5]) == found(sets, VALUES)
    assert of([0, 1]) == found({"a": [0, 1]}, VALUES)


def test_masks_and_regions_in_netcdf(hdsign):
    coords, grid = {"lat": [10.0, 20.0], "lon": [0, 1, 2, 3]}, ("lat", "lon")
    xr.DataArray(VALUES.reshape(12, 2, 4), coords, ("sample", *grid), "t").to_netcdf("x.nc")
    names = {"flag_values": [1, 2], "flag_meanings": "west east"}
    variables = {
        "north": (grid, np.int8([[0] * 4, [1] * 4])),
        "region": (grid, [[1, 1, 2, np.nan]] * 2, names),
    }
    xr.Dataset(variables, coords).sortby("lat", ascending=False).to_netcdf("masks.nc")
    flags = ("--feature-dim", "lat,lon", "--sets", "masks.nc", "--min-size", 1, "--json")
    rows = read_json(hdsign("screen", "x.nc", *flags).out)
    assert [row["set"] for row in rows] == ["north", "region west", "region east"]
    assert [row["statistic"] for row in rows] == pytest.approx(
        of(range(4, 8), [0, 1, 4, 5], [2, 6])
    )


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_array])
@pytest.mark.parametrize("backed", [False, True])
def test_anndata_objects(form, backed, tmp_path):
    obs = pd.DataFrame({"arm": pd.Categorical(list("ab") * 6)}, [f"s{at}" for at in range(12)])
    data = anndata.AnnData(form(VALUES), obs, pd.DataFrame({"symbol": SYMBOLS}, IDS))
    if backed:
        data.write_h5ad(tmp_path / "x.h5ad")
        data = anndata.read_h5ad(tmp_path / "x.h5ad", backed="r")
    options = {"sets": {"a": ["A", "B"]}, "match_on": "symbol", "min_size": 1}
    assert_same(
        hd.screen(data, compare="arm", **options), hd.screen(X, compare=list("ab") * 6, **options)
    )
