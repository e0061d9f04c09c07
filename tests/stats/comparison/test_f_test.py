"""Large effects that few samples carry: the p-value goes on falling where resampling stalls."""

import math

import numpy as np
import pandas as pd
import pytest

import hdsign_dask as hd
from hdsign_dask.stats.comparison import f_test
from hdsign_dask.stats.design import Design
from hdsign_dask.stats.pvalues.sign_flips import SignFlips
from hdsign_dask.stats.results import Method, PValue
from hdsign_dask.stats.terms import Term
from tests.helpers import ROUTES, heavy, on_route, stored, two_groups
from tests.reference_comparison import Comparison, f_pvalue

pytestmark = pytest.mark.filterwarnings("ignore:A few samples carry")

MANY = {"sample_dim": 1, "feature_dim": 2}
SHIFTS = np.array([1, 2, 4, 8, 16])


def test_the_reference_values(data, expected_designs):
    expected = expected_designs["f_test"]
    table = pd.read_csv(data / "leukaemia_expression.csv.gz", index_col=0, nrows=20)
    x, groups = table.to_numpy().T[:32] + (np.arange(32) < 8)[:, None], two_groups(32, 8)
    found = hd.sign_test(x, compare=groups)
    assert found.pvalue_method.item() == "f_test"
    assert found.pvalue.item() == pytest.approx(expected["pvalue_reported"], rel=1e-6)
    matrices = Design(Term("g", 1.0 * (groups == "b"), ("a", "b"))).on(np.arange(32))
    centred, both = x - x.mean(axis=0), (Comparison(x, groups).s, np.ones(32))
    inner = (
        3 * f_test.from_grams(matrices, np.array(both), np.array([centred @ centred.T] * 2)).min()
    )
    assert inner == pytest.approx(expected["pvalue_before_floor"], rel=0.05, abs=0)


def few_carry(kind, n):
    """The tested column of a design in which about ten samples carry the effect."""
    if kind == "trend":
        return np.where(np.arange(n) < 10, 1 + np.arange(n) / 10, np.linspace(0, 0.02, n))
    return np.where(np.arange(n) < 10, np.resize(["a", "a" if kind == "two" else "b"], n), "c")


@pytest.fixture
def stalled(monkeypatch):
    monkeypatch.setattr(SignFlips, "pvalue", lambda *_: PValue(0.01, Method.FLIP))


@pytest.mark.parametrize("kind", ["two", "three", "trend"])
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_it_is_the_literal_formula(kind, gaps, stalled):
    rng, tested = np.random.default_rng(0), few_carry(kind, 60)
    x, age = rng.normal(size=(60, 12)), rng.normal(size=60)
    x[:10] += 1.1
    x[rng.random(x.shape) < gaps] = np.nan
    options = {"compare": tested, "covariates": [age], "nan_policy": "omit_values"}
    found = hd.sign_test(x, weight=["optimal", "mean"], **options)
    assert (found.pvalue_method == "f_test").all()
    for weight, value in zip(found.weight.values, found.pvalue.values, strict=True):
        # The literal value is an integral, which the saddlepoint formula approximates.
        assert value == pytest.approx(f_pvalue(x, tested, [age], weight), rel=0.1, abs=0)


@pytest.mark.parametrize("route", ROUTES[1:])
@pytest.mark.parametrize(("kind", "gaps"), [("two", 0), ("two", 0.1), ("trend", 0)])
def test_every_route_gives_it(route, kind, gaps):
    rng, tested = np.random.default_rng(1), few_carry(kind, 700)
    x = rng.normal(size=(700, 40)) + 0.5 * rng.normal(size=(700, 1))
    x[:10] += 1.2
    x[rng.random(x.shape) < gaps] = np.nan
    options = {"compare": tested, "nan_policy": "omit_values", "scale": "diagonal"}
    wide, found = (on_route(one, stored(x, (400, 25)), **options) for one in ("wide", route))
    assert (wide.pvalue_method, found.pvalue_method) == ("f_test", "f_test")
    # The tiled route has a sketch of the eigenvalues, and the tall one has them all.
    rtol = 1e-6 if route == "tall" else 0.03
    assert np.log(found.pvalue.item()) == pytest.approx(np.log(wide.pvalue.item()), rel=rtol)


def test_only_a_set_in_need_is_read_again():
    def reads(shift):
        x = stored(heavy(700, 10) + shift * (np.arange(700) < 10)[:, None], (700, 10))
        on_route("tiled", x, compare=two_groups(700, 10))
        return max(x.store.reads.values())

    assert reads(5) == reads(0) + 4


def assert_falls(pvalues, floor):
    medians = np.median(pvalues, axis=-1)
    assert (medians[1:] <= 2 * medians[:-1]).all(), medians
    assert medians[-1] <= max(1e-7, 3 * floor), medians


def shifted(moved, p, runs):
    """(shifts × runs, samples, features), with noise of standard deviation 1."""
    noise = np.random.default_rng([len(moved), p]).normal(size=(runs, len(moved), p))
    return (noise + SHIFTS[:, None, None, None] * moved[:, None]).reshape(-1, len(moved), p)


@pytest.mark.parametrize(
    ("few", "many"), [(4, 40), (6, 16), (8, 12), (8, 24), (10, 100), (20, 30), (30, 60), (15, 3000)]
)
def test_a_growing_shift_takes_the_pvalue_down(few, many):
    x = shifted(1.0 * (np.arange(few + many) < few), 20, runs=3)
    found = hd.sign_test(x, compare=two_groups(few + many, few), n_resamples=1999, **MANY)
    assert_falls(found.pvalue.values.reshape(len(SHIFTS), -1), 1 / math.comb(few + many, few))


@pytest.mark.parametrize("alternative", ["dense", "sparse", "directional"])
@pytest.mark.parametrize(
    ("tested", "options"),
    [
        (two_groups(32, 8), {"weight": "sign"}),
        (two_groups(22, 6), {"scale": "diagonal"}),
        (two_groups(40, 10), {"nan_policy": "omit_values"}),
        (few_carry("trend", 50), {"weight": "mean"}),
        (np.random.default_rng(0).lognormal(size=40), {}),
    ],
)
def test_so_it_does_under_other_options(tested, options, alternative):
    is_trend, n = tested.dtype.kind == "f", len(tested)
    x = shifted(tested if is_trend else 1.0 * (tested == "a"), 10, runs=3)
    if "nan_policy" in options:
        x[:, np.random.default_rng(1).random((n, 10)) < 0.2] = np.nan
    options = options | MANY | {"alternative": alternative, "n_resamples": 1999}
    found = hd.sign_test(x, compare=tested, **options).pvalue.values
    # Where one sample carries a trend, the sandwich has few degrees of freedom, and the p-value
    # wanders far down in the tail. The docs promise only that it stays below 1e-8.
    found = np.maximum(found, 1e-8 * is_trend)
    floor = 0 if is_trend else 1 / math.comb(n, np.sum(tested == "a"))
    assert_falls(found.reshape(len(SHIFTS), -1), floor)


def test_the_directional_value_is_that_of_the_samples_sums(stalled):
    x, groups = np.random.default_rng(2).normal(size=(50, 6)), two_groups(50, 10)
    x[:10] += 2
    found = hd.sign_test(x, compare=groups, alternative="directional", weight="mean")
    assert found.pvalue_method.item() == "f_test"
    literal = f_pvalue(x.sum(axis=1, keepdims=True), groups, weight="mean")
    assert found.pvalue.item() == pytest.approx(literal, rel=0.05, abs=0)


@pytest.mark.parametrize("calibration", ["flip", "saddlepoint", "permutation", "normal"])
def test_a_calibration_that_was_asked_for_is_kept(calibration):
    x = shifted(1.0 * (np.arange(32) < 8), 10, runs=1)[2]
    found = hd.sign_test(x, compare=two_groups(32, 8), calibration=calibration)
    assert found.pvalue_method.item() != "f_test"


def test_maxt_says_where_it_stalls():
    x = np.random.default_rng(0).normal(size=(32, 100))
    x[:8, :10] += 4
    with pytest.warns(hd.HdsignWarning, match="in 1 test.*'holm'"):
        hd.screen(x, hd.Windows(10), compare=two_groups(32, 8), adjust="maxt")
    found = hd.screen(x, hd.Windows(10), compare=two_groups(32, 8), adjust="holm")
    assert found.pvalue_adjusted[0] < 1e-5


@pytest.mark.parametrize("tested", [two_groups(300, 100), np.linspace(0, 1, 300) ** 2])
def test_a_directional_z_is_that_of_the_literal_influence_in_any_order(tested):
    x, age = heavy(300, 60, factor=0.5, shift=0.1).round(), heavy(300, 1, seed=1)[:, 0]
    literal = Comparison(x, tested, [age])
    c, lengths = literal.basis(literal.g)[:, 0], literal.s * literal.r
    pull = 2 * literal.hat * literal.u / np.outer(lengths, lengths) * (c / literal.r)
    terms, left = (np.diag(c) + pull) @ literal.y.sum(axis=1), c**2 @ literal.p.diagonal()
    for order in np.arange(300), np.random.default_rng(0).permutation(300):
        options = {"compare": tested[order], "covariates": [age[order]]}
        found = hd.sign_test(x[order], alternative="directional", **options)
        assert found.z.item() == pytest.approx(abs(terms.sum()) * (left / (terms @ terms)) ** 0.5)
