"""The user's own codes for "missing" give NaN in every format, and nothing else does."""

from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hdsign_dask as hd
from tests.helpers import heavy, read_json

pytestmark = pytest.mark.usefixtures("hdsign")

TABLE = pd.DataFrame(heavy(8, 6).round(2)).add_prefix("g").add_prefix("s", axis=0)
GAPS = np.zeros((8, 6), bool)
GAPS[0, 1] = GAPS[2:, 5] = True


def as_array(table):
    return xr.DataArray(table.astype("f4"), dims=("sample", "feature")).to_dataset(name="v")


WRITERS = {
    "x.csv": pd.DataFrame.to_csv,
    "x.xlsx": pd.DataFrame.to_excel,
    "long.csv": lambda table, path: table.stack().rename_axis(["s", "f"]).rename("v").to_csv(path),
    "x.parquet": lambda table, path: table.apply(
        lambda one: one.infer_objects() if one.infer_objects().dtype != object else one.map(str)
    ).to_parquet(path),
    "x.npy": lambda table, path: np.save(path, table.to_numpy("f4")),
    "x.nc": lambda table, path: as_array(table).to_netcdf(path),
    "x.zarr": lambda table, path: as_array(table).to_zarr(path, consolidated=False),
    "x.h5ad": lambda table, path: anndata.AnnData(table.astype("f4")).write_h5ad(path),
}


@pytest.mark.parametrize(
    ("name", "code", "given"),
    [
        *[(name, -999.9, "-999.90") for name in WRITERS],
        *[(name, "Not Found", ["x", "not found"]) for name in list(WRITERS)[:4]],
        *[(name, -np.inf, "-Inf") for name in ("x.csv", "long.csv", "x.npy")],
        ("x.csv", 0.0, 0),
    ],
)
def test_a_code_is_missing_in_every_format(name, code, given):
    WRITERS[name](TABLE.astype(object).mask(GAPS, code), name)
    how = {"long": ["f", "s", "v"]} if name == "long.csv" else {"features_in": "columns"}
    found = hd.open_cohort(hd.import_cohort(name, "c.zarr", na_values=given, **how))
    expected = TABLE.mask(GAPS).to_numpy()
    np.testing.assert_allclose(found, expected, 1e-6)


def test_a_store_is_masked_where_it_lies_and_so_are_its_coordinates(hdsign):
    days = np.array([-9, 0, 0, 1, 1, 2, 2, 3])
    data = as_array(TABLE.mask(GAPS, 0)).assign_coords(day=("sample", days))
    data.to_zarr("x.zarr", consolidated=False)
    flags = "--na-values", 0, "--samples-na-values", -9, "--nan-policy", "omit_values"
    (found,) = read_json(hdsign("test", "x.zarr", "--compare", "day", *flags, "--json").out)
    values = TABLE.mask(GAPS).to_numpy("f4")[1:]
    expected = hd.sign_test(values, compare=days[1:] + 0.5, nan_policy="omit_values")
    assert (found["n_samples"], found["z"]) == (7, pytest.approx(expected.z.item()))


@pytest.mark.parametrize("as_frame", [False, True])
def test_a_sheets_column_is_numbers_without_its_codes(as_frame):
    TABLE.to_csv("x.csv")
    ages = ["Unknown", "-9.0", *map(str, range(30, 36))]
    sheet = pd.DataFrame({"id": TABLE.index, "age": ages, "arm": ["a", "unknown"] * 4, "day": 0})
    sheet.to_csv("s.csv", index=False)
    codes = {"na_values": 0, "samples_na_values": ["Unknown", -9]}
    x = hd.open_cohort(
        hd.import_cohort("x.csv", "c.zarr", samples=sheet if as_frame else "s.csv", **codes)
    )
    np.testing.assert_array_equal(x.age, [np.nan, np.nan, *range(30, 36)])
    assert (x.arm.values.tolist(), x.day.values.tolist()) == (["a", ""] * 4, [0] * 8)


@pytest.mark.parametrize("cell", ["Filtered", "-Inf"])
def test_an_error_about_a_cell_names_the_option(hdsign, cell):
    Path("x.csv").write_text(f"gene,a,b,c\ng,1.5,2,3\nh,4,{cell},6\ni,7,8,9\n")
    Path("long.csv").write_text(f"f,s,v\ng,a,1\ng,b,{cell}\n")
    for flags in ("x.csv", "--features-in", "rows"), ("long.csv", "--long", "f,s,v"):
        assert f"--na-values={cell}" in hdsign("test", *flags, code=2).err
    assert "two ways" in hdsign("test", "x.csv", "--na-values", "-999,5", code=2).err
