import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hdsign_dask.stats.adjust import Exceedances, adjust_pvalues, step_down_maximum


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("none", [0.04, np.nan, 0.01, 0.03, 0.5]),
        ("holm", [0.09, np.nan, 0.04, 0.09, 0.5]),
        ("bh", [0.16 / 3, np.nan, 0.04, 0.16 / 3, 0.5]),
        ("by", [1 / 9, np.nan, 1 / 12, 1 / 9, 1.0]),
    ],
)
def test_untested_sets_are_not_in_the_family(method, expected):
    np.testing.assert_allclose(
        adjust_pvalues(np.array([0.04, np.nan, 0.01, 0.03, 0.5]), method), expected
    )


@given(st.integers(0, 10**6), st.integers(1, 25), st.integers(1, 5))
def test_intervals_give_the_literal_step_down_maximum(seed, n_sets, n_batches):
    rng = np.random.default_rng(seed)
    scores, flipped = rng.normal(1, 1, n_sets).round(1), rng.normal(size=(n_sets, 60)).round(1)
    literal, running = np.zeros(n_sets), 0
    order = np.argsort(-scores)
    for rank, at in enumerate(order):
        reached = np.sum(flipped[order[rank:]].max(axis=0) >= scores[at])
        literal[at] = running = max(running, (reached + 1) / 61)
    batches = np.array_split(rng.permutation(n_sets), n_batches)
    found = Exceedances.union([Exceedances.of(scores[batch], flipped[batch]) for batch in batches])
    np.testing.assert_allclose(step_down_maximum(scores, np.zeros(n_sets), found, 60), literal)
