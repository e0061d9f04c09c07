"""The compiled ways to a p-value give what the plain ones do."""

import errno
from unittest import mock

import numba
import numpy as np
import pytest

from hdsign_dask.stats.compiling import compiled
from hdsign_dask.stats.pvalues import chi_square_ratio, flips, table_flips
from hdsign_dask.stats.pvalues.saddlepoint import saddlepoint_pvalue
from hdsign_dask.stats.pvalues.spectrum import Spectrum
from hdsign_dask.stats.pvalues.vectors import pair_products
from tests.helpers import heavy


@pytest.mark.parametrize("n", [21, 22, 35, 64, 79])
@pytest.mark.parametrize(("count", "wanted"), [(99, 0), (9999, 0), (9999, 20)])
def test_tables_count_the_same_flips(n, count, wanted):
    for shift in 0, 0.1, 0.2, 0.3, 1:
        pairs = pair_products(heavy(n, 30, shift=shift).round(1))
        given = pairs, pairs.sum() - flips.TIE * np.linalg.norm(pairs), 3, count, wanted
        assert table_flips.random_pvalue(*given) == flips.random_pvalue(*given)


@pytest.mark.parametrize("ratio", [1e-3, 0.5, 1.00001, 2, 30, 1e4, 1e9])
@pytest.mark.parametrize("freedom", [1.3, 20, 5000])
def test_the_tail_of_a_ratio_is_the_saddlepoint(ratio, freedom):
    values, counts = np.array([9, 2, 1, 1e-3]), np.array([1, 1, 2.5, 40])
    weights = np.append(values, -values * ratio / freedom)
    law = Spectrum(weights, np.append(counts, counts * freedom), 0.0)
    expected = saddlepoint_pvalue(law, -weights @ law.multiplicities)
    observed, freedoms = np.array([ratio * values @ counts]), np.array([freedom], float)
    found = chi_square_ratio.tails(values[None], counts, observed, 1.0, freedoms, np.inf)
    assert found[0] == pytest.approx(expected, rel=1e-5, abs=1e-300)


def doubled(x):
    return 2 * x


@pytest.mark.parametrize(
    "harm", ["none", "empty index", "cut code", "changed code", "swap", "full"]
)
def test_a_cache_can_save_time_but_never_fail_a_call(harm, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    first = compiled(doubled)
    assert (first(2), first(2.5)) == (4, 5.0)
    (index,), (one, other) = tmp_path.rglob("*.nbi"), tmp_path.rglob("*.nbc")
    code = one.read_bytes()
    damage = {
        "empty index": (index, b""),
        "cut code": (one, code[:100]),
        "changed code": (one, code[:1000] + bytes(50) + code[1050:]),
        "swap": (other, code),
    }
    if harm in damage:
        damage[harm][0].write_bytes(damage[harm][1])
    if harm == "full":
        index.unlink()
        monkeypatch.setattr("os.replace", mock.Mock(side_effect=OSError(errno.ENOSPC, "Full")))
    for run in "after the harm", "once more":
        again = compiled(doubled)
        assert (again(2), again(2.25)) == (4, 4.5)
        is_whole = harm == "none" or (run == "once more" and harm != "full")
        assert (again.stats.cache_hits.total() == 2) == is_whole
