import numpy as np
import pytest
import xarray as xr

import hdsign_dask as hd


def test_values_do_not_depend_on_the_chunks(tmp_path):
    first, second = (
        xr.load_dataset(
            hd.simulate(tmp_path / name, n_samples=300, n_features=620, chunks=chunks),
            engine="zarr",
        )
        for name, chunks in (("a", None), ("b", (70, 133)))
    )
    xr.testing.assert_equal(first, second)
    assert np.unique(first.data.values).size > 0.99 * first.data.size


def test_tails_correlation_and_shift(tmp_path):
    options = {"n_samples": 4000, "n_features": 100, "correlation": 0.4, "shift": 2, "shifted": 0.5}
    x = hd.open_cohort(hd.simulate(tmp_path / "normal", df=np.inf, **options))
    np.testing.assert_array_equal(x["shift"], [2] * 50 + [0] * 50)
    np.testing.assert_allclose(x.mean("sample"), x["shift"], atol=0.07)
    correlations = np.corrcoef(x.values.T)
    assert correlations[:25, 25:50].mean() == pytest.approx(0.4, abs=0.03)
    assert correlations[:50, 50:].mean() == pytest.approx(0, abs=0.03)
    tailed = hd.open_cohort(hd.simulate(tmp_path / "t", df=3, **options)).values[:, 50:]
    assert np.mean(np.abs(tailed) > 3.182) == pytest.approx(0.05, abs=0.01)


def test_a_difference_and_a_confounder_are_planted(tmp_path):
    options = {"n_samples": 600, "n_features": 100, "shifted": 0.5, "chunks": (170, 30)}
    plain = hd.open_cohort(hd.simulate(tmp_path / "plain", **options))
    x = hd.open_cohort(hd.simulate(tmp_path / "x", difference=2, confounding=0.5, **options))
    planted = 2 * (x.group == "b") * (x["shift"] != 0) + 0.5 * (x.age - 50) / 10
    np.testing.assert_allclose(x - plain, planted, atol=1e-4)
    crude, adjusted = (
        x.hdsign.screen("module", compare="group", covariates=c) for c in ([], "age")
    )
    assert (crude.pvalue < 1e-3).values.tolist() == [True, True]
    assert (adjusted.pvalue < 1e-3).values.tolist() == [True, False]


def test_only_our_own_store_is_replaced_and_only_when_told(tmp_path):
    store = hd.simulate(tmp_path / "cohort", n_features=5)
    with pytest.raises(hd.InputError, match="--overwrite"):
        hd.simulate(store)
    assert hd.open_cohort(hd.simulate(store, n_features=7, overwrite=True)).shape == (100, 7)
    with pytest.raises(hd.InputError, match="not an output of this kind"):
        hd.simulate(tmp_path, overwrite=True)
    assert list(tmp_path.iterdir()) == [store]


@pytest.mark.parametrize(
    "bad", [{"df": 0}, {"correlation": 1}, {"n_samples": 0}, {"dtype": "int8"}, {"chunks": (0, 1)}]
)
def test_bad_options(tmp_path, bad):
    with pytest.raises(hd.InputError, match=next(iter(bad))):
        hd.simulate(tmp_path / "cohort", **bad)
