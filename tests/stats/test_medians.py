import numpy as np
import pytest

from hdsign_dask.stats.medians import medians
from tests.helpers import heavy


@pytest.mark.parametrize("n", [1, 2, 7, 4096, 5001])
def test_they_are_numpys_also_with_ties_and_patterns(n):
    x, every = heavy(3, n), np.arange(n) % 32 == 0
    rows = np.vstack([x, x.round(), np.sort(x), x + 50 * every, x - 50 * every, np.zeros(n)])
    np.testing.assert_array_equal(medians(rows), np.median(rows, axis=1))
