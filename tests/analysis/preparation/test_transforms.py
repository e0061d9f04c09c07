import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hdsign_dask as hd
from tests.helpers import read_json, stored

X = np.random.default_rng(0).uniform(0.01, 0.99, (12, 20))


@pytest.mark.parametrize(
    ("kind", "more", "expected"),
    [
        ("log2", 0, np.log2(X)),
        ("log2", 1, np.log2(X + 1)),
        ("logit", 0, special.logit(X)),
        ("logit", 0.5, special.logit((X + 0.5) / 2)),
        ("clr", 0, np.log(X / stats.gmean(X, axis=1, keepdims=True))),
    ],
)
def test_the_values_are_those_of_the_formulas_and_come_lazily(kind, more, expected):
    x = stored(X, (5, 7))
    found = hd.transform(x, kind, pseudocount=more)
    assert not x.store.reads
    np.testing.assert_allclose(found, expected, atol=1e-12)
    assert hd.sign_test(found, mu=-1).z == pytest.approx(hd.sign_test(expected, mu=-1).z.item())


def test_a_missing_value_stays_out_of_its_samples_mean():
    found = hd.transform([[1, np.nan, np.e**2], [np.nan] * 3], "clr")
    np.testing.assert_allclose(found, [[-1, np.nan, 1], [np.nan] * 3])


@pytest.mark.parametrize(
    ("kind", "value", "advice"),
    [
        ("log2", 0, "--pseudocount.*--na-values=0"),
        ("clr", 0, "--pseudocount"),
        ("logit", 1, "--pseudocount"),
        ("logit", 45, "Divide percentages by 100"),
        ("log2", -2, "logarithms or differences already"),
        ("log2", np.inf, "--na-values=inf"),
    ],
)
def test_a_value_outside_the_domain_is_named_with_a_way_out(kind, value, advice):
    x = X.copy()
    x[7, 9] = value
    with pytest.raises(hd.InputError, match=f"sample 7, feature 9 is {value:g}.*{advice}"):
        hd.sign_test(hd.transform(da.from_array(x, 5), kind))


def test_the_command_transforms_before_it_averages(hdsign):
    pd.DataFrame(X).add_prefix("g").add_prefix("s", axis=0).to_csv("x.csv")
    pd.DataFrame({"id": [f"s{at}" for at in range(12)], "who": [*"abcdef"] * 2}).to_csv("s.csv")
    flags = "test", "x.csv", "--samples", "s.csv", "--json"
    (found,) = read_json(hdsign(*flags, "--transform", "logit", "--average", "who").out)
    means = (special.logit(X[:6]) + special.logit(X[6:])) / 2
    assert found["z"] == pytest.approx(hd.sign_test(means).z.item())
    assert (
        "cannot go with transform" in hdsign(*flags, "--transform", "clr", "--counts", code=2).err
    )
    assert "goes with transform" in hdsign(*flags, "--pseudocount", 1, code=2).err
