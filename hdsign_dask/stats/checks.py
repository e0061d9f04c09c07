"""Signs that the data break an assumption, from what a test has computed anyway."""

from enum import IntFlag, auto

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.effects import alike, bounded_residuals
from hdsign_dask.stats.options import Options

MOST_HEAVY = 8
"""The most samples that `heavy_samples` names for one test."""
_FEWEST_IN_TIME = 8


class Clues(IntFlag):
    """What some values of a test were like. The clues of blocks add up to their union."""

    BELOW_MU = auto()
    FRACTION = auto()
    NEGATIVE = auto()
    LARGE = auto()
    UNEVEN = auto()
    TOO_MANY_DIFFERENCES = auto()
    """Most samples are equal, but the others differ in too many values to keep."""
    MOSTLY_EQUAL_IN_UNITS = auto()
    """Most samples are equal, and the units cannot be relabelled, since g varies within them."""

    def __add__(self, other: int) -> "Clues":
        return self | other

    @staticmethod
    def of(stored: Array) -> "Clues":
        """Return the clues that a few values give, as they were stored."""
        sizes = np.abs(stored[np.isfinite(stored)].astype(np.float64))
        if np.any((sizes != sizes.round()) | (sizes > 2**31)):  # Huge floats are all whole.
            return Clues.FRACTION
        if sizes.max(initial=0) < 30:
            return Clues.NEGATIVE if np.any(stored < 0) else Clues(0)
        uneven = sizes.max() > 20 * max(np.median(sizes), 1)
        return Clues.LARGE | Clues.NEGATIVE * bool(np.any(stored < 0)) | Clues.UNEVEN * bool(uneven)


def heavy_samples(radii: Array, n_features: Array, options: Options) -> Array:
    """Return the few samples that lie so near the centre that they carry most of a test's weight.

    ``radii``, (tests, rows), is 0 for a sample without weight, and ``n_features`` is (tests,). The
    result, (tests, `MOST_HEAVY`), has the samples' rows and then -1.
    """
    found = np.full((len(radii), MOST_HEAVY), -1)
    plain = [members[0].rule for members in options.members if len(members) == 1]
    exponent = min((rule for rule in plain if not callable(rule)), default=0.0)
    if exponent >= 0:
        return found
    ordered = np.sort(np.where(radii > 0, radii, np.inf), axis=1)
    n = np.count_nonzero(radii, axis=1)
    middle = np.take_along_axis(ordered, n[:, None] // 2, axis=1)
    # With few features, radii near 0 come by chance.
    least = 25 * (1 + (10 / np.maximum(n_features, 1)) ** 2)
    for test in np.flatnonzero((ordered[:, 0] / middle[:, 0]) ** (2 * exponent) > least).tolist():
        weights = np.where(radii[test] > 0, radii[test] / middle[test], np.inf) ** (2 * exponent)
        heavy = np.flatnonzero(weights > least[test])
        few = len(heavy) <= min(max(3, n[test] // 20), MOST_HEAVY)
        if few and weights[heavy].sum() >= 0.6 * weights.sum():
            found[test, : len(heavy)] = heavy
    return found


def neighbours(values: Array, rows: Array, options: Options) -> Array:
    """Return a z for how much each test's samples resemble their neighbours in time, or NaN.

    ``values`` are Gram matrices, (tests, rows, rows), or one number a sample, (tests, rows). NaN on
    a diagonal or as a number omits a sample. ``rows`` are the samples' places in the cohort.
    """
    found = np.full(len(values), np.nan)
    if options.times is None:
        return found
    own = values if values.ndim == 2 else values.diagonal(axis1=1, axis2=2)
    for tests, omitted in alike(np.isnan(own) | np.isnan(options.times[rows])):
        # The tested columns are fitted too, since a difference between two periods is no fault.
        matrices = options.design.on(rows, omitted)
        order = np.argsort(options.times[matrices.positions], kind="stable")
        places, columns = matrices.places[order], matrices.columns[order]
        if len(places) < columns.shape[1] + _FEWEST_IN_TIME:
            continue
        if values.ndim == 2:
            residuals = bounded_residuals(values[tests][:, places], columns)
            products = residuals[:, 1:] * residuals[:, :-1]
            found[tests] = products.sum(axis=1) / np.linalg.norm(products, axis=1)
        else:
            found[tests] = _of_grams(values[tests][:, places[:, None], places], columns)
    return found


def _of_grams(grams: Array, columns: Array) -> Array:
    """Return that z from the cosines between the signs, once their fit on ``columns`` is taken out.

    ``grams`` is (tests, n, n) and ``columns`` is (n, q), both in the order of time. The pairs that
    are not neighbours give the scatter.
    """
    lengths = np.sqrt(grams.diagonal(axis1=1, axis2=2))
    scales = 1 / np.maximum(lengths, 0.1 * np.median(lengths, axis=1, keepdims=True) + 1e-300)
    basis = np.linalg.qr(scales[:, :, None] * columns)[0]
    cosines = grams * scales[:, :, None] * scales[:, None, :]
    cosines -= basis @ (basis.mT @ cosines)
    cosines -= cosines @ basis @ basis.mT
    n, q = columns.shape
    typical = np.trace(cosines, axis1=1, axis2=2) / (n - q)
    cosines += typical[:, None, None] * (basis @ basis.mT)  # What the fit took from each pair.
    others = np.sum(np.triu(cosines, 2) ** 2, axis=(1, 2)) / ((n - 1) * (n - 2) / 2)
    z: Array = np.trace(cosines, 1, 1, 2) / np.sqrt((n - 1) * (others + 1e-20))
    return z
