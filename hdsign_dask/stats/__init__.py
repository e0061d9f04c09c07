"""The statistics, on NumPy arrays in memory. The notation is that of docs/method.md."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
