import dask.array as da
import numpy as np
import pytest
import xarray as xr

import hdsign_dask as hd
from tests.helpers import ROUTES, assert_same, heavy, on_route, stored

pytestmark = pytest.mark.filterwarnings("ignore:The values are whole")

DESIGN = {"subject": "who", "visit": "day", "baseline": "d0"}
LEVELS = (heavy(24, 9) * 10 + 100).clip(0, 255).astype("uint8").reshape(8, 3, 9)
CHANGES = LEVELS[:, 1:].astype(float) - LEVELS[:, :1]


@pytest.fixture
def x():
    coords = {
        "sample": [f"s{i}" for i in range(24)],
        "who": ("sample", np.repeat(list("abcdefgh"), 3)),
        "day": ("sample", ["d0", "d2", "d10"] * 8),
        "arm": ("sample", np.array([["x", "", ""], ["y"] * 3] * 4).ravel()),
        "batch": ("sample", np.arange(24) % 2),
    }
    ordered = xr.DataArray(LEVELS.reshape(24, 9), coords, ("sample", "feature"))
    return ordered[np.random.default_rng(0).permutation(24)]


@pytest.mark.parametrize("chunks", [None, {"feature": 4}, {"sample": 5}])
def test_differences_labels_and_constant_columns(x, chunks):
    found = hd.paired_differences((x if chunks is None else x.chunk(chunks)).T, **DESIGN)
    np.testing.assert_array_equal(found, CHANGES)
    assert found.dims == ("sample", "day", "feature")
    assert found.day.values.tolist() == ["d2", "d10"]
    assert found.arm.values.tolist() == ["x", "y"] * 4
    assert "batch" not in found.coords


def test_pairing_is_lazy_and_all_visits_come_from_one_read(x):
    array = stored(x.values, (24, 3))
    found = hd.paired_differences(x.copy(data=da.from_zarr(array)), **DESIGN)
    assert not array.store.reads
    assert hd.sign_test(found).z.dims == ("day",)
    assert set(array.store.reads.values()) == {1}


@pytest.mark.parametrize("route", [*ROUTES, None])
@pytest.mark.parametrize("options", [{}, {"nan_policy": "omit_features"}, {"scale": "diagonal"}])
def test_a_missed_visit_leaves_that_subject_out_of_that_visit(x, route, options):
    with pytest.warns(hd.HdsignWarning, match="1 missed visit.*'b at day d10'"):
        found = hd.paired_differences(x.drop_sel(sample="s5").chunk(sample=9), **DESIGN)
    result = on_route(route, found, None if route else {"all": range(9)}, **options).squeeze()
    assert_same(result.sel(day="d2"), hd.sign_test(CHANGES[:, 0], **options), rtol=1e-7)
    assert_same(
        result.sel(day="d10"), hd.sign_test(np.delete(CHANGES[:, 1], 1, 0), **options), rtol=1e-7
    )


@pytest.mark.filterwarnings("ignore:1 missed visit")
@pytest.mark.parametrize(("value", "words"), [(np.nan, "Missing"), (np.inf, "Infinite")])
def test_a_missed_visit_excuses_no_other_bad_value(x, value, words):
    x = x.drop_sel(sample="s5").astype(float)
    x.loc[["s6", "s7", "s8"], 2] = value
    with pytest.raises(hd.InputError, match=f"{words} .* sample 'c', feature 2"):
        hd.sign_test(hd.paired_differences(x, **DESIGN))


def test_a_subject_without_a_baseline_is_reported(x):
    with pytest.warns(hd.HdsignWarning, match="baseline sample: who 'a'"):
        np.testing.assert_array_equal(
            hd.paired_differences(x.drop_sel(sample="s0"), **DESIGN), CHANGES[1:]
        )


def test_errors(x):
    for change, words in (
        ({"baseline": 0}, "choose from 'd0', 'd2', 'd10'"),
        ({"visit": "days"}, "mean 'day'"),
    ):
        with pytest.raises(hd.InputError, match=words):
            hd.paired_differences(x, **DESIGN | change)
    x = x.assign_coords(day=x.day.where(x["sample"] != "s4", "d0"))
    with pytest.raises(
        hd.InputError, match=r"Samples 's[34]', 's[34]' are all of subject b at visit d0"
    ):
        hd.paired_differences(x, **DESIGN)
