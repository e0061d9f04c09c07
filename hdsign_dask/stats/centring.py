"""U-centring for any design: centre(M) = M - P diag(d) P has a zero diagonal."""

import numpy as np

from hdsign_dask.stats import Array

MANY_SAMPLES = 2000
"""With more samples than this, iterations stop once z is within 1e-4 of its final value."""

_DENSE_LIMIT = 400

# P∘P is singular where a covariate makes pairs. Any solution gives the same P diag(d) P.
_RIDGE = 1e-13


def own_terms(basis: Array, diagonals: Array) -> Array:
    """Return the d, (..., n, columns), that solves (P∘P) d = ``diagonals`` (step 3 of a
    comparison).

    P projects off the orthonormal ``basis``, (..., n, q).
    """
    n, q = basis.shape[-2:]
    if n > max(_DENSE_LIMIT, 20 * q):
        solutions = np.empty(diagonals.shape)
        for *stack, column in np.ndindex(*basis.shape[:-2], diagonals.shape[-1]):
            at = (*stack, slice(None), column)
            solutions[at] = _by_iteration(basis[tuple(stack)], diagonals[at])
        return solutions
    own = np.arange(n)
    square = basis @ basis.mT
    square[..., own, own] -= 1.0
    square *= square
    square[..., own, own] = square[..., own, own] * (1 + _RIDGE) + _RIDGE**2
    return np.linalg.solve(square, diagonals)


def _by_iteration(basis: Array, diagonal: Array) -> Array:
    """Return the d, (n,), for one ``diagonal``, by conjugate gradients.

    P∘P is diag(1 - 2h) plus a matrix of rank q², and so near to diagonal that this is quick.
    """
    from scipy.sparse.linalg import LinearOperator, cg  # Slow to import.

    n, leverages = len(basis), np.einsum("iq,iq->i", basis, basis)
    # Scaled to a unit diagonal, so that a heavy sample's small terms get their digits too.
    units = 1 / np.maximum(1 - leverages, _RIDGE)
    axes = np.multiply(basis.T, np.sqrt(units), order="C")
    plain = (1 - 2 * leverages) * units**2 + _RIDGE

    def times(d: Array) -> Array:
        product: Array = plain * d + np.einsum("qi,qi->i", ((axes * d) @ axes.T) @ axes, axes)
        return product

    operator = LinearOperator((n, n), times, dtype=float)
    rtol = 1e-14 if n <= MANY_SAMPLES else 1e-10
    solution: Array = cg(operator, diagonal * units, rtol=rtol, maxiter=2 * n)[0] * units
    return solution
