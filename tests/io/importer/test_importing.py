"""Each format as its own library writes it; sheets, orientation and appending."""

import signal
import subprocess
import sys

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr

import hdsign_dask as hd
from hdsign_dask.errors import Busy
from hdsign_dask.io.files.locks import locked
from hdsign_dask.io.importer import importing
from hdsign_dask.io.matrices import binary, parquet, xarray_matrix
from hdsign_dask.io.store import writer
from tests.helpers import heavy

FRAME = pd.DataFrame(
    np.maximum(heavy(7, 40), 0).round(3),
    [f"s{i}" for i in range(7)],
    ["TP53BP1", *(f"g{i}" for i in range(39))],
)
SHEET = pd.DataFrame({"id": FRAME.index, "arm": list("abababa"), "age": range(30, 37)})


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """So that these small matrices arrive in many blocks, and leave in others."""
    for module in (binary, parquet, xarray_matrix, importing):
        monkeypatch.setattr(module, "BLOCK_BYTES", 400)
    monkeypatch.setattr(writer, "_CHUNK_BYTES", 400)


def labelled(frame):
    return xr.DataArray(frame.rename_axis(index="who", columns="gene"), name="level")


WRITERS = {
    "a.csv": lambda frame, path: frame.to_csv(path),
    "a.tsv.gz": lambda frame, path: frame.to_csv(path, sep="\t"),
    "a.xlsx": lambda frame, path: frame.to_excel(path),
    "a.parquet": lambda frame, path: frame.to_parquet(path, row_group_size=3),
    "b.parquet": lambda frame, path: frame.reset_index(names="label").to_parquet(path),
    "a.nc": lambda frame, path: labelled(frame).to_netcdf(path, engine="h5netcdf"),
    "classic.nc": lambda frame, path: labelled(frame).to_netcdf(path, engine="scipy"),
    "a.zarr": lambda frame, path: labelled(frame).chunk(3).to_zarr(path, zarr_format=2),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("flipped", [False, True])
def test_labelled_formats_in_either_orientation(tmp_path, name, flipped):
    WRITERS[name](FRAME.T if flipped else FRAME, tmp_path / name)
    store = hd.import_cohort(tmp_path / name, tmp_path / "store", samples=SHEET[::-1])
    x = xr.open_zarr(store).data
    assert x.dims == ("sample", "feature")
    assert x.to_pandas().to_dict() == FRAME.to_dict()
    assert (x.arm.values.tolist(), x.age.values.tolist()) == (list("abababa"), list(range(30, 37)))
    assert xr.open_zarr(store).attrs["hdsign_cohort_format"] == 1


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("dtype", "kept"), [("int8", "float32"), ("int32", "float64"), ("float32", "float32")]
)
def test_npy(tmp_path, order, dtype, kept):
    values = np.asarray(FRAME * 9, dtype, order=order)
    np.save(tmp_path / "a.npy", values)
    x = hd.open_cohort(hd.import_cohort(tmp_path / "a.npy", tmp_path / "store", features_in="rows"))
    np.testing.assert_array_equal(x, values.T)
    assert x.dtype == kept


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_anndata(tmp_path, kind, suffix):
    obs = pd.DataFrame({"cell type": pd.Categorical([*"ababab", None])}, FRAME.index.astype(object))
    var = pd.DataFrame({"pos": range(40)}, FRAME.columns.astype(object))
    data = anndata.AnnData(kind(FRAME.values), obs, var, layers={"doubled": kind(FRAME.values * 2)})
    path = tmp_path / f"a.{suffix}"
    getattr(data, f"write_{suffix}")(path)
    for layer, factor in ((None, 1), ("doubled", 2)):
        x = hd.open_cohort(hd.import_cohort(path, tmp_path / "store", var=layer, overwrite=True))
        assert x.to_pandas().to_dict() == (FRAME * factor).to_dict()
    assert (x.cell_type.values.tolist(), x.pos.values.tolist()) == (
        [*"ababab", ""],
        list(range(40)),
    )
    with pytest.raises(hd.InputError, match="'counts'; choose from 'X', 'doubled'"):
        hd.import_cohort(path, tmp_path / "other", var="counts")


@pytest.mark.filterwarnings("ignore:The labels of .* are stacked")
def test_further_dims_are_flattened(tmp_path):
    coords = {"day": [1, 7], "who": list("abc"), "lat": [0, 5], "lon": [1.5, 2.5]}
    given = xr.DataArray(np.arange(24.0).reshape(2, 3, 2, 2), coords, name="v")
    given.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    store = hd.import_cohort(
        tmp_path / "a.nc", tmp_path / "store", sample_dim="who", feature_dim=["lat", "lon"]
    )
    x = hd.open_cohort(store)
    np.testing.assert_array_equal(x, given.values.reshape(6, 4))
    one = x.sel(sample="7_b", feature="5_1.5")
    assert (one.day, one.who, one.lat, one.lon, one) == (7, "b", 5, 1.5, 18)


def test_a_bare_zarr_array_is_rechunked(tmp_path):
    zarr.create_array(tmp_path / "bare", data=FRAME.values, chunks=(1, 40))
    for features_in, expected in ((None, FRAME), ("rows", FRAME.T)):
        store = hd.import_cohort(
            tmp_path / "bare", tmp_path / "store", features_in=features_in, overwrite=True
        )
        np.testing.assert_array_equal(hd.open_cohort(store), expected)
        assert zarr.open_array(store / "data").chunks[0] == len(expected)


@pytest.mark.parametrize("name", ["a.parquet", "a.nc", "a.xlsx"])
def test_a_file_that_was_cut_short(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](FRAME, path)
    path.write_bytes(path.read_bytes()[:700])
    with pytest.raises(hd.InputError, match=name):
        hd.import_cohort(path, tmp_path / "store", features_in="rows")


@pytest.fixture
def table(tmp_path):
    def write(frame, name="table.csv"):
        frame.to_csv(tmp_path / name)
        return tmp_path / name

    return write


def test_orientation_is_asked_for_and_never_guessed(table, tmp_path):
    for sheet in (None, SHEET.assign(id=list("tuvwxyz"))):
        with pytest.raises(hd.InputError, match="--features-in rows or"):
            hd.import_cohort(table(FRAME), tmp_path / "store", samples=sheet)


def test_what_does_not_match_the_sheet_is_named(table, tmp_path):
    source, store, sheet = table(FRAME), tmp_path / "store", SHEET.replace("s3", "S3")
    with pytest.raises(hd.InputError, match=r"no row for 's3'.*without a sample: 'S3'"):
        hd.import_cohort(source, store, samples=sheet)
    with pytest.warns(hd.HdsignWarning, match="'[sS]3'"):
        x = hd.open_cohort(hd.import_cohort(source, store, samples=sheet, drop_unmatched=True))
    np.testing.assert_array_equal(x, FRAME.drop("s3"))
    assert x.age.values.tolist() == [30, 31, 32, 34, 35, 36]
    with pytest.raises(hd.InputError, match="lines 3 and 9: sample 's1'"):
        hd.import_cohort(
            source, tmp_path / "other", samples=table(pd.concat([SHEET, SHEET[1:2]]), "sheet.csv")
        )


def test_the_output_may_not_overlap_the_input(tmp_path):
    store = hd.simulate(tmp_path / "store", n_samples=5, n_features=5)
    for target in (store, store / "inner", tmp_path):
        with pytest.raises(hd.InputError, match="overlaps"):
            hd.import_cohort(store, target, overwrite=True)


@pytest.fixture
def store(table, tmp_path):
    return hd.import_cohort(table(FRAME[:4], "first.csv"), tmp_path / "store", samples=SHEET[:4])


def test_append_aligns_by_label_and_extends_the_sheet(store, table):
    sheet = SHEET.assign(site="new", age=["30", "31", "32", "33", "old", "35", "36"])
    hd.import_cohort(table(FRAME.iloc[4:, ::-1].T), store, samples=sheet, append=True)
    x = xr.open_zarr(store).data
    assert x.to_pandas().to_dict() == FRAME.to_dict()
    assert x.site.values.tolist() == [""] * 4 + ["new"] * 3
    assert x.age.values.tolist() == sheet.age.tolist()


def test_append_takes_a_table_of_the_features(store, table):
    genes = pd.DataFrame({"id": FRAME.columns, "symbol": FRAME.columns.str.upper()})
    more = table(FRAME.iloc[4:, ::-1])
    x = hd.open_cohort(hd.import_cohort(more, store, samples=SHEET, features=genes, append=True))
    assert x.symbol.values.tolist() == genes.symbol.tolist()


def test_append_refuses_what_does_not_fit(store, table):
    other = table(FRAME[4:].rename(columns={"g3": "new"}), "other.csv")
    with pytest.raises(hd.InputError, match="already has the samples 's3'"):
        hd.import_cohort(table(FRAME[3:]), store, append=True)
    with pytest.raises(hd.InputError, match="file lacks 'g3'; the cohort lacks 'new'"):
        hd.import_cohort(other, store, append=True)
    with pytest.raises(hd.InputError, match="no cohort"):
        hd.import_cohort(other, store.with_name("absent"), append=True)
    with (
        locked(store.with_name(".store.lock"), "it"),
        pytest.raises(Busy, match="in use by process"),
    ):
        hd.import_cohort(other, store, append=True)
    with pytest.warns(hd.HdsignWarning, match="features differ|have no 'age'"):
        x = hd.open_cohort(hd.import_cohort(other, store, append=True, drop_unmatched=True))
    np.testing.assert_array_equal(x.sel(feature="g3"), [*FRAME.g3[:4], np.nan, np.nan, np.nan])


def test_a_killed_append_leaves_the_old_cohort_and_can_be_repeated(store, table):
    more = table(FRAME[4:])
    script = """
import os, signal, sys
from hdsign_dask.io.importer import importing
from hdsign_dask.io import read_options
def die(step, done, total):
    if step == "Writing":
        os.kill(os.getpid(), signal.SIGKILL)
importing.convert(*sys.argv[1:], read_options.Reading(progress=die), append=True)
"""
    assert (
        subprocess.run([sys.executable, "-c", script, more, store], capture_output=True).returncode
        == -signal.SIGKILL
    )
    np.testing.assert_array_equal(hd.open_cohort(store), FRAME[:4])
    np.testing.assert_array_equal(
        hd.open_cohort(hd.import_cohort(more, store, samples=SHEET, append=True)), FRAME
    )
    assert not list(store.parent.glob(".*"))
