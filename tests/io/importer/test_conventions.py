"""Calendars, codes for missing values, and the labels of binary formats."""

import shutil

import anndata
import h5netcdf
import h5py
import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
import xarray as xr
import zarr
from scipy import sparse

import hdsign_dask as hd
from hdsign_dask.io.matrices.xarray_matrix import open_netcdf
from tests.helpers import heavy

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated")
VALUES = heavy(8, 6)


def imported(source, **options):
    return hd.open_cohort(hd.import_cohort(source, source.with_name("c.zarr"), **options))


@pytest.mark.parametrize(
    ("attrs", "wanted", "label"),
    [
        ({"units": "days since 2000-01-01", "calendar": "360_day"}, "2000-02", "2000-02-30"),
        ({"units": "days since 0850-01-01", "calendar": "noleap"}, "0850-03", "0850-03-01"),
        ({"units": "months since 2000-01-01"}, "50:60", "59"),
        ({"units": "days since vaccination"}, "59", "59"),
    ],
)
@pytest.mark.parametrize("source", ["x.nc", "x.zarr"])
def test_any_calendar_or_unit_reaches_every_output(hdsign, attrs, wanted, label, source):
    data = {"x": (("time", "sample", "feature"), np.stack([VALUES, VALUES]))}
    data = xr.Dataset(data, {"time": ("time", [0, 59], attrs)})
    data.to_netcdf(source) if source == "x.nc" else data.to_zarr(source)
    for ending in ("parquet", "json", "nc", "zarr", "csv"):
        hdsign("test", source, "--sel", f"time={wanted}", "-o", f"r.{ending}")
    assert pd.read_csv("r.csv", dtype=str)["time"].tolist() == [label]
    assert str(xr.load_dataset("r.zarr", engine="zarr").time.values.item()) == label


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        (np.float32([1, 9.969209968386869e36, 3]), {}, [1, np.nan, 3]),
        (np.int16([1, -32767, -9]), {"missing_value": np.int16(-9)}, [1, np.nan, np.nan]),
        (np.float32([0.1, 7, -1]), {"valid_range": [0, 0.1]}, [np.float32(0.1), np.nan, np.nan]),
        (np.int16([4, 5, 0]), {"valid_max": np.int16(4), "scale_factor": -0.5}, [-2, np.nan, 0]),
        (np.int16([4, 50, 0]), {"valid_max": 10.0, "scale_factor": 2.0}, [8, np.nan, 0]),
    ],
)
def test_netcdfs_own_codes_for_missing(tmp_path, engine, stored, attrs, expected):
    x = xr.DataArray(stored[None], dims=("sample", "feature"), name="x", attrs=attrs)
    x.to_netcdf(tmp_path / "x.nc", engine=engine, encoding={"x": {"_FillValue": None}})
    np.testing.assert_array_equal(open_netcdf(tmp_path / "x.nc", None)[0], expected)


def test_fill_values_of_zarr_2(tmp_path):
    packed = {"x": {"dtype": "u2", "scale_factor": 0.5, "_FillValue": 0}}
    x = xr.DataArray([[1.0, np.nan]], dims=("sample", "feature"), name="x")
    x.to_zarr(tmp_path / "packed", zarr_format=2, encoding=packed)
    np.testing.assert_array_equal(hd.open_cohort(tmp_path / "packed"), x)
    zarr.create_array(tmp_path / "ones", shape=(2, 2), dtype="i4", fill_value=1, zarr_format=2)
    assert hd.open_cohort(tmp_path / "ones").values.tolist() == [[1, 1], [1, 1]]


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("name", ["a.h5", "a.zip", "old.h5ad"])
def test_anndata_by_any_name_keeps_its_labels(tmp_path, name):
    obs = pd.DataFrame({"arm": pd.Categorical(list("xy") * 4)}, list("abcdefgh"))
    data = anndata.AnnData(VALUES, obs)
    data.write_h5ad(tmp_path / "a.h5")
    data.write_zarr(tmp_path / "folder" / "a.zarr")
    shutil.make_archive(tmp_path / "a", "zip", tmp_path / "folder")
    with h5py.File(tmp_path / "old.h5ad", "w") as file:
        file["X"], file["uns/arm_categories"] = VALUES, [b"x", b"y"]
        file["obs"] = np.array(
            list(zip(obs.index, [0, 1] * 4, strict=True)), [("index", "S1"), ("arm", "i1")]
        )
        file["var"] = np.array(list("012345"), [("index", "S1")])
    x = imported(tmp_path / name)
    np.testing.assert_array_equal(x, VALUES)
    assert ("".join(x.sample.values), "".join(x.arm.values)) == ("abcdefgh", "xy" * 4)


@pytest.mark.parametrize("column", [0, 2])
def test_parquet_that_has_lost_a_page_is_refused(tmp_path, column):
    table = pd.DataFrame({"id": [*"abc"], "x": [1.0, 2, 3], "y": [4.0, 5, 6]})
    table.to_parquet(path := tmp_path / "x.pq", use_dictionary=False)
    page = pyarrow.parquet.read_metadata(path).row_group(0).column(column).data_page_offset
    content = bytearray(path.read_bytes())
    content[page + 1] = 2  # The page's type becomes one that readers skip.
    path.write_bytes(content)
    with pytest.raises(hd.InputError, match=r"is damaged|Cannot read"):
        hd.import_cohort(path, tmp_path / "c.zarr", features_in="columns")


@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_a_first_column_of_numbers_that_the_sheet_lists_names_the_samples(tmp_path, ending):
    ids = [4_100_003 + 977 * at for at in range(8)]
    table = pd.DataFrame(VALUES, pd.Index(ids, name="eid"), list("abcdef")).reset_index()
    getattr(table, f"to_{ending}")(path := tmp_path / f"x.{ending}", index=False)
    sheet = pd.DataFrame({"eid": ids[::-1], "age": range(47, 39, -1)})
    x = hd.open_cohort(hd.import_cohort(path, tmp_path / "c.zarr", samples=sheet))
    assert (x.feature.values.tolist(), x.age.values.tolist()) == ([*"abcdef"], [*range(40, 48)])


def test_anndata_whose_shape_is_not_that_of_its_labels_is_refused(tmp_path):
    anndata.AnnData(sparse.csr_matrix(VALUES)).write_h5ad(path := tmp_path / "x.h5ad")
    with h5py.File(path, "a") as file:
        file["X"].attrs["shape"] = [2**57, 6]
    with pytest.raises(hd.InputError, match="there are 8 samples and 6 features"):
        hd.import_cohort(path, tmp_path / "c.zarr")


def test_parquet_keeps_an_index_of_years(tmp_path):
    pd.DataFrame(VALUES, pd.RangeIndex(1990, 1998), list("abcdef")).to_parquet(tmp_path / "x.pq")
    assert imported(tmp_path / "x.pq", features_in="columns").sample.values.tolist() == [
        *range(1990, 1998)
    ]


def test_stacking_levels_into_the_samples_is_said(tmp_path):
    xr.DataArray(VALUES.reshape(4, 2, 6), dims=("run", "level", "cell")).to_netcdf(
        tmp_path / "x.nc"
    )
    with pytest.warns(hd.HdsignWarning, match="--by level"):
        x = imported(tmp_path / "x.nc", sample_dim="run", feature_dim="cell")
    assert hd.sign_test(x, by="level", calibration="normal").n_samples.values.tolist() == [4, 4]


@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        (
            np.float32([2, 1e20, 7]),
            {"_FillValue": np.float32(-1), "missing_value": 1e20},
            [2, None, 7],
        ),
        (
            np.int16([2, -1, -2]),
            {"_Unsigned": "true", "missing_value": np.int16(-1)},
            [2, None, 65534],
        ),
        (np.int16([2, 4, 8]), {"missing_value": -1e36, "scale_factor": 0.5}, [1, 2, 4]),
        (np.int16([2, 4, 9]), {"valid_range": np.int16([0, 4]), "scale_factor": 0.5}, [1, 2, None]),
        (np.int16([2, 4, 9]), {"valid_min": 1.5, "scale_factor": 0.5}, [None, 2, 4.5]),
        (
            np.float32([2, 30, 40]),
            {"valid_max": np.float32(30), "scale_factor": np.float32(0.1)},
            [0.2, 3, None],
        ),
        (np.float32([-5, 0.1, 7]), {"valid_range": np.float32([0, 0.1])}, [None, 0.1, None]),
    ],
)
@pytest.mark.parametrize("source", ["x.nc", "x.zarr"])
def test_codes_and_valid_ranges_follow_cf(tmp_path, stored, attrs, expected, source):
    data = xr.Dataset({"v": (("sample", "feature"), stored[None], attrs)})
    if source == "x.nc":
        with h5netcdf.File(tmp_path / source, "w") as file:
            file.dimensions = dict(data.sizes)
            variable = file.create_variable(
                "v", data.v.dims, data=stored[None], fillvalue=attrs.get("_FillValue")
            )
            variable.attrs.update(
                {name: one for name, one in attrs.items() if name != "_FillValue"}
            )
    else:
        plain = {name: np.asarray(one).tolist() for name, one in attrs.items()}
        zarr.create_array(tmp_path / source, data=stored[None], attributes=plain)
    found = imported(tmp_path / source, features_in="columns")
    np.testing.assert_allclose(found[0], np.array(expected, float), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Writing zarr v2")
def test_a_path_of_anndata_is_not_opened_without_its_labels(tmp_path):
    anndata.AnnData(VALUES).write_zarr(tmp_path / "a.zarr")
    with pytest.raises(hd.InputError, match=r"is AnnData.*import it"):
        hd.sign_test(tmp_path / "a.zarr")


def test_the_edges_of_cells_are_no_variable_to_choose(tmp_path):
    data = {"v": (("sample", "lat"), VALUES), "edges": (("lat", "side"), np.ones((6, 2)))}
    xr.Dataset(data, {"lat": ("lat", range(6), {"bounds": "edges"})}).to_netcdf(tmp_path / "x.nc")
    np.testing.assert_array_equal(open_netcdf(tmp_path / "x.nc", None), VALUES)
