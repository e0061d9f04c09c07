"""Add up groups of rows of a matrix piece by piece. A sparse matrix is never made dense."""

import itertools
from collections.abc import Iterator
from typing import Any

import dask.array as da
import numpy as np
from scipy import sparse

from hdsign_dask.engine.blocks import grid
from hdsign_dask.errors import InputError, warn
from hdsign_dask.io.matrices.sparse_on_disk import sliced_cheaply
from hdsign_dask.io.missing_codes import MissingCodes
from hdsign_dask.stats import Array

_ENTRIES_A_PIECE = 2**22


def row_sums(matrix: Any, codes: Array, count: int, missing: MissingCodes) -> Array:
    """Return the sums of the rows that share a code, (count, columns), in float64.

    ``matrix`` is the X of AnnData, dense or sparse, in memory or on disk. A row with the code -1 is
    left out.
    """
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"The matrix has dtype {matrix.dtype}; sums need real numbers.")
    sums, largest, has_fractions = np.zeros((count, matrix.shape[1])), 0.0, False
    for rows, columns, piece in _pieces(sliced_cheaply(matrix)):
        own = np.flatnonzero(codes[rows] >= 0)
        present, places = np.unique(codes[rows][own], return_inverse=True)
        shape = len(present), piece.shape[0]
        members = sparse.csr_matrix((np.ones(len(own)), (places, own)), shape)
        if sparse.issparse(piece):
            piece = _without_codes(piece, missing)
            found = members @ piece if piece.format == "csr" else (piece.T @ members.T).T
            found, values = found.toarray(), piece.data
        else:
            values = missing.masked(np.asarray(piece))
            found = members @ values
        sums[present, columns] += found
        if largest < 30:
            largest = max(largest, float(np.nanmax(values, initial=0)))
            has_fractions |= bool(np.any(values.ravel()[:1000] % 1 > 0))
    if has_fractions and largest < 30:
        warn(
            "The values to add up are fractions below 30, so they look like logarithms. Sums are "
            "for raw counts, which AnnData often keeps in a layer (var, or --layer)."
        )
    return sums


def _without_codes(piece: Any, missing: MissingCodes) -> Any:
    if 0 in missing.numbers:
        raise InputError(
            "With 0 in na_values (--na-values), nearly every sum of a sparse matrix is missing."
        )
    piece = piece if piece.format in ("csr", "csc") else piece.tocsr()
    return type(piece)((missing.masked(piece.data), piece.indices, piece.indptr), piece.shape)


def _pieces(matrix: Any) -> Iterator[tuple[slice, slice, Any]]:
    """Yield the rows, the columns and the values of each piece, in the order of the storage."""
    if sparse.issparse(matrix) and matrix.format not in ("csr", "csc"):
        matrix = matrix.tocsr()
    if isinstance(matrix, da.Array):
        edges = grid.edges_of(matrix.chunks)
    elif hasattr(matrix, "format"):
        starts = matrix.indptr
        cuts = np.searchsorted(starts, np.arange(0, starts[-1], _ENTRIES_A_PIECE))
        edges = [np.array([0, size]) for size in matrix.shape]
        edges[matrix.format == "csc"] = np.unique([0, *cuts, len(starts) - 1])
    else:
        chunks = getattr(matrix, "chunks", None) or (1, matrix.shape[1])
        edges = grid.regular_edges(matrix.shape, chunks)
        edges = grid.cut(edges, _ENTRIES_A_PIECE, 2 * _ENTRIES_A_PIECE)
    spans = ([slice(*ends) for ends in itertools.pairwise(one.tolist())] for one in edges)
    for rows, columns in itertools.product(*spans):
        piece = matrix[rows, columns]
        yield rows, columns, piece.compute() if isinstance(piece, da.Array) else piece
