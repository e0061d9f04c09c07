import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hdsign_dask as hd
from tests import reference
from tests.helpers import FLU, assert_matches, assert_same, heavy, stored

VALUES = heavy(14, 6, shift=0.3)
GENES = ["TP53BP1", "NA", "MX1", "IL6", "nan", "CD4"]


@pytest.fixture
def x():
    coords = {
        "sample": [f"s{i}" for i in range(14)],
        "feature": GENES,
        "arm": ("sample", ["b", "a"] * 7),
    }
    return xr.DataArray(VALUES.copy(), coords, ("sample", "feature"), name="change")


@pytest.mark.parametrize(
    ("case", "hour"),
    [("flu hour 12", 12), ("flu hour 36, subjects who missed the visit omitted", 36)],
)
def test_influenza_by_definition(data, expected, case, hour):
    change = hd.open_cohort(data / "flu_change.zarr").sel(hour=hour)
    for weight, values in expected["by_definition"][case].items():
        result = hd.sign_test(change, weight=weight, nan_policy="omit", **FLU)
        assert_matches(result, values)
        assert (result.pvalue, result.n_samples, result.n_features) == (
            values["pvalue_exact"],
            values["n_samples"],
            4147,
        )


@pytest.mark.parametrize("name", ["t12x30.csv", "t40x400.csv"])
def test_the_sign_weight_is_wang_peng_and_lis_test(data, expected, name):
    values, theirs = (
        np.loadtxt(data / name, delimiter=","),
        expected["HDElliptical"][name]["wang_peng_li"],
    )
    n, result = len(values), hd.sign_test(values, weight="sign")
    assert float(result.statistic) * n * (n - 1) / 2 == pytest.approx(theirs["pair_sum"], rel=1e-9)
    assert float(result.z) * (n - 1) / n == pytest.approx(theirs["z"], rel=1e-9)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: hd.sign_test(VALUES.tolist()),
        lambda x: hd.sign_test(np.asfortranarray(VALUES).astype(">f8")),
        lambda x: hd.sign_test(VALUES.T, sample_dim=1),
        lambda x: hd.sign_test(stored(VALUES, (2, 3), shards=(6, 6))),
        lambda x: hd.sign_test(x.to_pandas().convert_dtypes()),
        lambda x: hd.sign_test(
            np.ma.masked_equal(np.vstack([VALUES, [[9] * 6]]), 9), nan_policy="omit"
        ),
        lambda x: x.T.hdsign.test(),
        lambda x: x.rename(sample="who", feature="gene").hdsign.test(feature_dim="gene"),
        lambda x: x.to_dataset().hdsign.test(),
        lambda x: x.to_dataset().assign(other=x * 2).hdsign.test("change"),
        lambda x: hd.sign_test(x, weight=lambda r: 1 / r),
        lambda x: hd.sign_test(x, weight=-1, rng=np.random.default_rng(1)),
    ],
)
def test_every_kind_of_input(x, call):
    assert_matches(call(x), reference.double_loop(VALUES))
    np.testing.assert_array_equal(x, VALUES)


@pytest.mark.parametrize("form", [np.asarray, da.from_array, pd.Series, dict, xr.DataArray])
def test_mu_is_aligned_by_label(x, form):
    mu = np.linspace(-1, 1, 6)
    labelled = pd.Series([7, *mu[::-1]], ["other", *GENES[::-1]]).rename_axis("feature")
    given = form(mu if form in (np.asarray, da.from_array) else labelled)
    assert_matches(hd.sign_test(x, mu=given), reference.double_loop(VALUES - mu))


def test_mu_is_subtracted_in_float64():
    values = (VALUES + 1e5).astype("float32")
    assert_matches(
        hd.sign_test(values, mu=1e5 + 1e-3),
        reference.double_loop(values.astype(float) - (1e5 + 1e-3)),
    )


def test_a_weight_function_sees_all_radii_in_the_unit_of_the_data():
    seen = []
    hd.sign_test(np.vstack([VALUES, np.zeros(6)]), weight=lambda r: seen.append(r) or r)
    np.testing.assert_allclose(seen, [np.linalg.norm(VALUES, axis=1)])


def test_effective_samples():
    q = 1 / np.sum(VALUES**2, axis=1)
    np.testing.assert_allclose(
        hd.sign_test(VALUES, weight=["optimal", "sign"]).effective_samples,
        [q.sum() ** 2 / (q @ q), 14],
    )


def test_groups_are_tested_apart_and_one_that_is_too_small_gets_a_status(x):
    x["arm"] = "sample", ["b", "a"] * 5 + ["b", "a", "c", ""]
    with pytest.warns(hd.HdsignWarning, match="1 sample.* no 'arm', such as sample 's13'"):
        result = hd.sign_test(x, by="arm")
    assert result.status.to_series().to_dict() == {"a": "ok", "b": "ok", "c": "too_few_samples"}
    assert_matches(result.sel(arm="a"), reference.double_loop(VALUES[1:12:2]))


def test_labelled_groups_are_joined_by_sample(x):
    assert_same(hd.sign_test(x, by=x.arm.to_series()[::-1]), hd.sign_test(x, by="arm"))


def test_a_dim_with_the_name_of_a_result_is_kept_apart(x):
    result = hd.sign_test(x.rename(arm="status").expand_dims(z=[500]), by="status")
    assert result.z.dims == ("z_", "status_")


@pytest.mark.parametrize("compute", [True, False])
@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:variable .* dtype=object")
def test_the_result_survives_every_writer(x, tmp_path, compute):
    x = x.expand_dims(site=["a long name", "b"]).chunk()
    x.site.encoding["dtype"] = "<U1"
    result = hd.sign_test(x, weight=["adaptive", 0.5], by="arm", compute=compute)
    assert (result.z.chunks is None) == compute
    result.to_zarr(tmp_path / "r.zarr")
    result.to_netcdf(tmp_path / "r.nc", engine="h5netcdf")
    for again in (
        xr.load_dataset(tmp_path / "r.zarr", engine="zarr"),
        xr.load_dataset(tmp_path / "r.nc"),
    ):
        pd.testing.assert_frame_equal(
            again.to_dataframe(["site", "arm", "weight"])[list(result)].astype(str),
            result.to_dataframe().astype(str),
            check_index_type=False,
        )
        assert again.attrs == result.attrs
    assert result.attrs["hdsign_version"] == hd.__version__


def test_a_lazy_result_names_a_bad_value_when_it_is_computed(x):
    x[3, 2] = np.nan
    lazy = hd.sign_test(x.expand_dims(hour=[12]).chunk(), compute=False)
    with pytest.raises(hd.InputError, match="hour 12, sample 's3', feature 'MX1'"):
        lazy.compute()


@pytest.mark.parametrize("scale", ["none", "diagonal", "leave_two_out"])
def test_raw_levels_get_a_warning(scale):
    levels = np.abs(heavy(12, 40))
    with pytest.warns(hd.HdsignWarning, match="raw levels"):
        hd.sign_test(levels, scale=scale)
    hd.sign_test(levels, mu=-1, scale=scale)
    levels[-1, -1] = -1
    hd.sign_test(levels, scale=scale)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda x: x[:2], {}, "at least 3 samples.* has 2"),
        (lambda x: x[:, :0], {}, "no features"),
        (lambda x: x[0], {}, "1 dim"),
        (lambda x: x.astype(str), {}, "text"),
        (lambda x: x * 1j, {}, "complex"),
        (lambda x: x.to_pandas().assign(note="a"), {}, "'note' hold text"),
        (lambda x: [[1, 2], [3]], {}, "rectangular"),
        (
            lambda x: x.where(x.sample.isin(["s0", "s1"])),
            {"nan_policy": "omit"},
            "at most 2 are left",
        ),
        (lambda x: x.where(x.sample != "s0"), {"nan_policy": "omit_features"}, "no features left"),
        (lambda x: x.rename(sample="a", feature="b"), {}, "sample_dim and feature_dim.*'a', 'b'"),
        (lambda x: xr.Dataset({"u": x, "v": x}), {}, "which variable.*'u', 'v'"),
        (None, {"sample_dim": "samples"}, "'sample', 'feature'. Did you mean 'sample'"),
        (None, {"sample_dim": "sample", "feature_dim": "sample"}, "twice"),
        (None, {"by": "ram"}, "'ram'; choose from 'sample', 'arm'"),
        (None, {"mu": np.zeros(14)}, r"mu has shape \(14,\)"),
        (None, {"mu": np.nan}, "mu must be finite"),
        (None, {"mu": [0, 0, np.nan, 0, 0, 0]}, "mu is nan at feature 'MX1'"),
        (None, {"mu": "zero"}, "mu must be a real number"),
        (None, {"mu": {"MX1": 1}}, "no value for feature 'TP53BP1'"),
        (None, {"weight": "optimum"}, "Did you mean 'optimal'"),
        (None, {"weight": []}, "empty"),
        (None, {"weight": np.inf}, "finite exponent"),
        (None, {"weight": lambda r: r[:2]}, "array of 14 radii"),
        (None, {"weight": lambda r: r * np.nan}, "gave nan"),
        (None, {"scale": "diag"}, "'diagonal'"),
        (None, {"calibration": "exact"}, "'flip'"),
        (None, {"nan_policy": "propagate"}, "'omit_features'"),
        (None, {"n_resamples": 0}, "n_resamples"),
        (None, {"rng": -1}, "rng"),
        (None, {"memory": "16000"}, "with a unit"),
    ],
)
def test_bad_input_gets_one_clear_error(x, change, options, words):
    with pytest.raises(hd.InputError, match=words):
        hd.sign_test(x if change is None else change(x), **options)
