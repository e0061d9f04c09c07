"""Warnings where the data break an assumption. Any other warning fails a test."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import hdsign_dask as hd
from tests.helpers import ROUTES, heavy, on_route, stored, two_groups


def once(words, function, *arguments, **options):
    with pytest.warns(hd.HdsignWarning, match=words) as said:
        function(*arguments, **options)
    assert len(said) == 1


def series(values, dim="year", labels=None):
    labels = np.arange(len(values)) if labels is None else labels
    return xr.DataArray(values, {dim: labels}, (dim, "feature"))


@pytest.mark.parametrize("route", [*ROUTES, None])
@pytest.mark.parametrize("compare", [None, two_groups(300)])
def test_each_warning_comes_once_on_every_route(route, compare):
    rng, sets = np.random.default_rng(0), {"a": range(12), "b": range(10, 30)}
    options = {"compare": compare, "calibration": "normal"}
    first, second = rng.poisson(rng.lognormal(4, 3, 30), (2, 300, 30))
    once("raw counts.*--counts", on_route, route, first - second, sets, **options)
    x = rng.standard_normal((300, 30))
    once(
        "along 'year'.*--average",
        on_route,
        route,
        series(lfilter([1], [1, -0.5], x, 0)),
        sets,
        **options,
    )
    on_route(route, series(x), sets, **options)
    x[[7, 200]] *= 0.001
    once("'7', '200'.*'adaptive'", on_route, route, x, sets, **options)
    on_route(route, x, sets, weight="adaptive", **options)


def test_raw_levels_with_negative_values():
    x = heavy(20, 50) + np.linspace(-3, 12, 50)
    once("point one way.*paired_differences", hd.sign_test, x)
    hd.sign_test(x, compare=two_groups(20))
    hd.sign_test(heavy(20, 50, shift=1))


def test_codes_and_scores_are_not_counts():
    hd.sign_test(np.random.default_rng(0).integers(0, 3, (20, 50)), compare=two_groups(20))


def test_time_goes_by_its_labels_and_a_difference_of_periods_is_no_fault():
    rng = np.random.default_rng(0)
    x, order = rng.standard_normal((30, 200)), rng.permutation(30)
    dates = np.datetime64("2001-01-01") + 365 * np.arange(30)
    slow = series(lfilter([1], [1, -0.5], x, 0), "sample").assign_coords(taken=("sample", dates))
    array = stored(slow.values[order], (30, 50))
    once("along 'taken'", hd.sign_test, slow[order].copy(data=hd.open_cohort(array.store).data))
    assert set(array.store.reads.values()) == {1}
    hd.sign_test(slow.drop_vars("taken"))
    x[15:] += 5
    hd.sign_test(series(x), compare=two_groups(30))


def test_a_duplicated_array_at_one_visit_is_named_in_its_group():
    x = heavy(48, 60).reshape(2, 24, 60)
    x[1, 19] *= 0.01
    labelled = xr.DataArray(
        x, {"sample": [f"P{i}" for i in range(24)]}, ("day", "sample", "feature")
    )
    once("rest: 'P19'\\.", hd.screen, labelled, hd.Windows(20), by=two_groups(24))
