"""Opening stores, and the traps in them."""

import pickle
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr

import hdsign_dask as hd
from tests.helpers import assert_same, heavy

VALUES = np.round(heavy(8, 12, shift=0.3))
quiet = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def dataset():
    return xr.Dataset({"x": (("sample", "feature"), VALUES)}, {"sample": np.arange(8)})


@pytest.fixture
def store(tmp_path):
    return hd.simulate(tmp_path / "cohort.zarr", n_samples=9, n_features=120, chunks=(9, 50))


def test_zeros_stay_zeros_under_a_format_2_fill_of_zero(tmp_path):
    group = zarr.create_group(tmp_path, zarr_format=2)
    for name, values in (("x", VALUES), ("sample", np.arange(8))):
        dims = {"_ARRAY_DIMENSIONS": ["sample", "feature"][: values.ndim]}
        group.create_array(name, data=values, fill_value=0, attributes=dims)
    x = hd.open_cohort(tmp_path)
    np.testing.assert_array_equal(x, VALUES)
    np.testing.assert_array_equal(x["sample"], np.arange(8))
    masked = xr.open_zarr(tmp_path, consolidated=False).x
    with (
        pytest.warns(hd.HdsignWarning, match="open_cohort"),
        pytest.raises(hd.InputError, match="NaN"),
    ):
        hd.sign_test(masked)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("inner", ["", "x"])
def test_packed_values_and_a_true_missing_code_are_decoded(tmp_path, zarr_format, inner):
    data = dataset().copy(deep=True)
    data.x[0, 0] = np.nan
    packing = {"dtype": "int16", "scale_factor": 0.5, "add_offset": 10.0, "_FillValue": -9999}
    data.to_zarr(tmp_path, zarr_format=zarr_format, encoding={"x": packing}, consolidated=False)
    x = hd.open_cohort(tmp_path / inner)
    np.testing.assert_array_equal(x, data.x)
    assert not x.encoding


@quiet
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_stale_consolidated_metadata_hides_no_samples(tmp_path, zarr_format):
    dataset().to_zarr(tmp_path, zarr_format=zarr_format, consolidated=True)
    top = tmp_path / (".zmetadata" if zarr_format == 2 else "zarr.json")
    stale = top.read_bytes()
    dataset().assign_coords(sample=np.arange(8, 16)).to_zarr(tmp_path, append_dim="sample")
    top.write_bytes(stale)
    assert hd.sign_test(tmp_path).n_samples == 16


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("name", [None, "matrix"])
def test_a_bare_array_has_samples_in_rows(tmp_path, zarr_format, name):
    zarr.create_array(tmp_path, name=name, data=VALUES.astype("int8"), zarr_format=zarr_format)
    x = hd.open_cohort(tmp_path)
    assert_same(hd.sign_test(x), hd.sign_test(VALUES))
    assert_same(hd.sign_test(x, sample_dim=1), hd.sign_test(VALUES.T))


def test_variables_and_groups(tmp_path):
    dataset().assign(y=lambda d: d.x * 2).to_zarr(tmp_path, group="study", consolidated=False)
    np.testing.assert_array_equal(hd.open_cohort(tmp_path, "study/y"), VALUES * 2)
    for path, var, words in (
        ("", None, "groups are 'study'"),
        ("study", None, "which variable.*'x', 'y'"),
        ("study", "z", "'z'; choose from 'x', 'y'"),
        ("absent", None, "does not exist"),
        ("study/x/c", None, "Cannot open"),
        ("zarr.json", None, "not a Zarr store"),
    ):
        with pytest.raises(hd.InputError, match=words):
            hd.open_cohort(tmp_path / path, var)


@pytest.mark.parametrize("top_folder", [False, True])
def test_a_zip(store, top_folder):
    where = (store.parent, store.name) if top_folder else (store, ".")
    assert_same(
        hd.sign_test(shutil.make_archive(store.parent / "packed", "zip", *where)),
        hd.sign_test(store),
    )


def test_a_read_only_store_is_left_untouched(store):
    for path in store.rglob("*"):
        path.chmod(0o555)
    before = {path: path.stat().st_mtime_ns for path in store.rglob("*")}
    assert hd.sign_test(store).status == "ok"
    assert {path: path.stat().st_mtime_ns for path in store.rglob("*")} == before
    for path in before:
        path.chmod(0o755)


@pytest.mark.parametrize("policy", ["raise", "omit", "omit_features"])
@pytest.mark.parametrize("damage", ["lost", "cut", "flipped"])
@pytest.mark.usefixtures("codecs")
def test_a_lost_or_broken_chunk_is_named(store, policy, damage):
    chunk = store / "data/c/0/1"
    content = bytearray(chunk.read_bytes())
    content[200] ^= 1
    chunk.unlink() if damage == "lost" else chunk.write_bytes(
        content[: 90 if damage == "cut" else None]
    )
    for x in (hd.open_cohort(store), hd.open_cohort(store)[:, 10:] * 2):
        with pytest.raises(hd.InputError, match=r"chunk 0/1 of 'data'.*feature 50 to 99"):
            hd.sign_test(x, nan_policy=policy)


def test_a_broken_chunk_is_named_in_arrays_that_others_opened(store):
    (store / "data/c/0/2").write_bytes(b"junk")
    for x in (
        xr.open_zarr(store).data,
        xr.open_zarr(store, chunks=None).data,
        zarr.open_array(store / "data"),
    ):
        with pytest.raises(hd.InputError, match="chunk 0/2"):
            hd.sign_test(x)


@pytest.mark.usefixtures("codecs")
def test_a_store_that_was_replaced_under_an_open_cohort_is_not_misread(store):
    x = hd.open_cohort(store)
    hd.simulate(store, n_samples=18, n_features=120, chunks=(18, 25), overwrite=True)
    with pytest.raises(hd.InputError, match="changed since it was opened"):
        hd.sign_test(x)


def test_the_chosen_codecs_read_our_own_stores(store, codecs, monkeypatch):
    from zarrs import ZarrsCodecPipeline

    x, read, pipelines = hd.open_cohort(store), ZarrsCodecPipeline.read, []

    def spy(self, *args, **options):
        pipelines.append(self.impl)
        return read(self, *args, **options)

    monkeypatch.setattr(ZarrsCodecPipeline, "read", spy)
    result = hd.sign_test(pickle.loads(pickle.dumps(x)))
    assert any(pipelines) == (codecs == "zarrs")
    assert_same(result, hd.sign_test(xr.open_zarr(store).data.values))


@pytest.mark.usefixtures("codecs")
def test_only_slices_that_touch_a_lost_chunk_fail(store):
    values = xr.open_zarr(store).data.values
    (store / "data/c/0/1").unlink()
    x = hd.open_cohort(store)
    array = x.data.dask[f"original-{x.data.name}"]
    for key in np.s_[:, :50], np.s_[3, 100:], np.s_[::2, 49], np.s_[-1, -1], np.s_[:, 60:60]:
        np.testing.assert_array_equal(array[key], values[key])
    for key in np.s_[:, :51], np.s_[3, 99:], np.s_[::2, 50], np.s_[0]:
        with pytest.raises(hd.InputError, match="c/0/1 is missing"):
            array[key]


def test_our_store_is_decoded_once_it_has_a_scale_factor(store):
    before = hd.open_cohort(store).values
    zarr.open_array(store / "data").attrs["scale_factor"] = 2.0
    np.testing.assert_array_equal(hd.open_cohort(store), 2 * before)


def test_a_later_format_is_refused(store):
    zarr.open_group(store).attrs["hdsign_cohort_format"] = 2
    with pytest.raises(hd.InputError, match=r"format 2.*Upgrade"):
        hd.open_cohort(store)
