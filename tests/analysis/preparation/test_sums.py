"""Sums of samples equal pandas' own, wherever the counts lie."""

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import hdsign_dask as hd
from hdsign_dask.io.matrices import row_sums
from tests.helpers import read_json

RNG = np.random.default_rng(0)
COUNTS = (RNG.poisson(200, (240, 30)) * (RNG.random((240, 30)) < 0.3)).clip(0, 255).astype("u1")
OBS = pd.DataFrame(
    {"donor": RNG.permutation(np.repeat(list("abcdefgh"), 30)), "kind": ["t", "b"] * 120},
    [f"c{at}" for at in range(240)],
)
OBS["arm"] = np.where(OBS.donor < "e", "x", "y")
EXPECTED = pd.DataFrame(COUNTS.astype(float)).groupby(OBS.donor.values).sum()


def cells(matrix=COUNTS, names=None):
    var = pd.DataFrame(index=names or [f"g{at}" for at in range(30)])
    return anndata.AnnData(matrix, OBS.copy(), var)


def assert_right(found):
    np.testing.assert_array_equal(found, EXPECTED)
    assert found["sample"].values.tolist() == list("abcdefgh")
    assert found.n_summed.values.tolist() == [30] * 8
    assert found.arm.values.tolist() == list("xxxxyyyy")
    assert set(found.coords) == {"sample", "feature", "donor", "arm", "n_summed"}


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.csc_array])
@pytest.mark.filterwarnings("ignore:Writing zarr v2")
def test_anndata_is_summed_in_pieces_wherever_it_lies(form, tmp_path, monkeypatch):
    monkeypatch.setattr(row_sums, "_ENTRIES_A_PIECE", 500)
    data = cells(form(COUNTS))
    data.write_h5ad(tmp_path / "x.h5ad")
    data.write_zarr(tmp_path / "x.zarr")
    backed = anndata.read_h5ad(tmp_path / "x.h5ad", backed="r")
    for given in data, backed, tmp_path / "x.h5ad", str(tmp_path / "x.zarr"):
        assert_right(hd.sum_samples(given, over="donor"))
    backed.file.close()


@pytest.mark.parametrize("chunks", [(240, 7), (50, 30), (5, 11)])
@pytest.mark.filterwarnings("ignore:1 of 16 sums")
def test_an_array_is_summed_lazily(chunks):
    coords = {name: ("sample", OBS[name].to_numpy(str)) for name in OBS} | {"feature": range(30)}
    x = xr.DataArray(da.from_array(COUNTS, chunks), coords, ("sample", "feature"))
    found = hd.sum_samples(x.T, over="donor")
    assert found.chunks is not None
    assert_right(found.T)
    twice = hd.sum_samples(hd.sum_samples(x, over=["donor", "kind"]), over="donor")
    assert_right(twice)
    gap = hd.sum_samples(x.where(x["sample"] != 3), over="donor")
    assert np.isnan(gap).all("feature").values.tolist() == [
        d == OBS.donor.iloc[3] for d in "abcdefgh"
    ]


def test_a_layer_is_picked_and_logarithms_are_named():
    data = cells(sparse.csr_matrix(np.log1p(COUNTS.astype(float))))
    data.layers["counts"] = sparse.csr_matrix(COUNTS)
    assert_right(hd.sum_samples(data, over="donor", var="counts"))
    with pytest.warns(hd.HdsignWarning, match="look like logarithms.*--layer"):
        hd.sum_samples(data, over="donor")
    with pytest.raises(hd.InputError, match="Unknown layer 'count'"):
        hd.sum_samples(data, over="donor", var="count")


def test_sums_of_very_few_are_named_but_lanes_are_not():
    with pytest.warns(hd.HdsignWarning, match=r"1 of 8 sums .* very few samples: 'a \(2\)'"):
        hd.sum_samples(
            cells()[(OBS.donor != "a") | (OBS.groupby("donor").cumcount() < 2)], over="donor"
        )
    lanes = xr.DataArray(COUNTS[:6], {"run": ("sample", list("aabbcc"))}, ("sample", "feature"))
    assert hd.sum_samples(lanes, over="run").n_summed.values.tolist() == [2, 2, 2]


def test_the_command_selects_and_merges_before_it_sums_and_makes_no_dense_copy(hdsign, monkeypatch):
    monkeypatch.setattr("hdsign_dask.analysis.preparation.loading.convert", None)
    with pytest.warns(UserWarning, match="not unique"):
        cells(sparse.csr_matrix(COUNTS), ["g1", *(f"g{at}" for at in range(1, 30))]).write_h5ad(
            "x.h5ad"
        )
    flags = "test", "x.h5ad", "--sum", "donor", "--counts", "--compare", "arm", "--json"
    assert "several features have the label 'g1'" in hdsign(*flags, code=2).err
    (found,) = read_json(hdsign(*flags, "--duplicates", "sum", "--sel", "kind=t").out)
    table = pd.DataFrame(COUNTS[::2].astype(float)).groupby(OBS.donor.values[::2]).sum()
    table[1] += table.pop(0)
    expected = hd.sign_test(hd.normalize_counts(table), compare=list("xxxxyyyy"))
    assert found["z"] == pytest.approx(expected.z.item(), rel=1e-9)


def test_averaged_cells_get_the_advice_to_sum(hdsign):
    cells(sparse.csr_matrix(COUNTS)).write_h5ad("x.h5ad")
    done = hdsign("test", "x.h5ad", "--counts", "--average", "donor", "--compare", "arm")
    assert "The counts are sparse" in done.err
    assert "--sum" in done.err


def test_thinned_real_cells_have_no_hit(hdsign, data, tmp_path):
    real = anndata.read_h5ad(data / "cells" / "control_8donors.h5ad")
    counts = sparse.csr_matrix(real.X)
    in_half = np.repeat((real.obs.half == "B").to_numpy(), np.diff(counts.indptr))
    counts.data[in_half] = np.random.default_rng(0).binomial(counts.data[in_half].astype(int), 0.7)
    anndata.AnnData(counts, real.obs, real.var).write_h5ad("thin.h5ad")
    done = hdsign(
        *("screen", "thin.h5ad", "--sets", data / "kegg.gmt", "--sum", "library", "--counts"),
        *("--subject", "donor", "--visit", "half", "--baseline", "A", "--report", "r.html"),
        *("--match-on", "symbol"),
    )
    assert "\n0 of " in done.out
    assert (tmp_path / "r.html").exists()
