"""The statistics, on NumPy arrays in memory.

The notation is that of docs/method.md: a test has n samples and p features, its design has q
columns of covariates (Z) and k tested columns (g). Shapes stand in brackets, such as (n, p). Many
functions take a stack of tests at once, and their arrays then have a first axis for the tests.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def row_products(first: Array, second: Array) -> Array:
    """Return the inner product of each row of ``first``, (..., p), with that of ``second``."""
    products: Array = np.einsum("...j,...j->...", first, second)
    return products
