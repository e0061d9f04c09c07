"""A sparse matrix of AnnData on disk, read by slices."""

from typing import Any

import numpy as np
from scipy import sparse

from hdsign_dask.stats import Array


class SparseOnDisk:
    """Reads only the entries of the rows, or for CSC the columns, that are asked for.

    anndata's own class may load the indices of the whole matrix, which are half of the file.
    """

    ndim = 2

    def __init__(self, dataset: Any) -> None:
        """Wrap what ``anndata.io.sparse_dataset`` gives."""
        self.shape, self.format = tuple(dataset.shape), dataset.format
        self._data, self._indices = dataset.group["data"], dataset.group["indices"]
        self.dtype, self.indptr = self._data.dtype, _read_whole(dataset.group["indptr"])

    def __getitem__(self, box: tuple[slice, slice]) -> Any:
        by_rows = self.format == "csr"
        (lines, across), (length, width) = (
            one[:: 1 if by_rows else -1] for one in (box, self.shape)
        )
        start, stop, _ = lines.indices(length)
        starts = self.indptr[start : stop + 1]
        span = slice(int(starts[0]), int(starts[-1]))
        parts = self._data[span], self._indices[span], starts - starts[0]
        piece = sparse.csr_matrix(parts, (stop - start, width))
        piece.check_format()  # SciPy trusts the indices, which a damaged file may break.
        piece = piece if across.indices(width) == (0, width, 1) else piece[:, across]
        return piece if by_rows else piece.T


def _read_whole(stored: Any) -> Array:
    """Return a vector, read a few thousand chunks at a time.

    HDF5 takes 4 kB for each chunk of a read, and a file made by appending can have one a row.
    """
    step = 4096 * (stored.chunks or stored.shape)[0]
    return np.concatenate([stored[at : at + step] for at in range(0, stored.shape[0], step)])


def sliced_cheaply(matrix: Any) -> Any:
    """Return the X of AnnData, wrapped if it is sparse and on disk."""
    return SparseOnDisk(matrix) if hasattr(matrix, "group") else matrix
