"""The compiled loops of a large job give what NumPy gives."""

import warnings

import numpy as np
import pytest

import hdsign_dask as hd
from hdsign_dask.engine.blocks import loops, picking
from tests.helpers import assert_same, heavy, on_route, stored

SETS = {"a": [0, 3, 4, 9, 17], "b": [3, 5, 18], "c": list(range(6, 15))}


@pytest.fixture
def both(monkeypatch):
    """Gives a screen without and with the loops, and the names of those that ran."""
    ran = set()
    for name in ("turn", "move", "scale", "sums"):
        loop = getattr(loops, name)
        monkeypatch.setattr(loops, name, lambda *a, f=loop, n=name: (ran.add(n), f(*a))[1])

    def run(route, x, **options):
        x = stored(x.astype("f4"), (300, 8))
        plain = on_route(route, x, SETS, **options)
        assert not ran
        monkeypatch.setattr(picking, "LARGE", 0)
        return plain, on_route(route, x, SETS, **options), ran

    return run


@pytest.mark.parametrize("shift", [0.03, 3.0])
def test_a_tall_screen(both, shift):
    mu = np.linspace(0, 1, 20)
    x = heavy(700, 20, shift=shift) + mu
    plain, large, ran = both("tall", x, mu=mu, weight="adaptive", by=np.arange(700) >= 30)
    assert_same(large, plain)
    assert ran == {"turn", "scale", "sums"}


def test_a_gathered_screen(both):
    plain, large, ran = both(None, heavy(30, 20))
    assert_same(large, plain, rtol=0)
    assert ran == {"turn", "move"}


def test_missing_values_and_samples_at_mu_go_the_careful_way(both):
    x = heavy(700, 20)
    x[5], x[400, 3] = 0.0, np.nan
    plain, large, _ = both("tall", x, nan_policy="omit")
    assert_same(large, plain)
    assert large.n_samples.values.tolist() == [699, 699, 700]
    with pytest.raises(hd.InputError, match="400"):
        on_route("tall", x.astype("f4"), SETS)


def test_raw_levels_are_noticed(monkeypatch):
    monkeypatch.setattr(picking, "LARGE", 0)
    x = (heavy(700, 20) + 1000).astype("f4")
    with pytest.warns(hd.HdsignWarning, match="raw levels"):
        on_route("tall", x, SETS)
    with warnings.catch_warnings(action="error"):
        on_route("tall", x - 1000, SETS)
