"""Signs that the data break an assumption, from what a test has computed anyway."""

import numpy as np
from scipy.special import betainc, ndtri

from hdsign_dask.stats import Array
from hdsign_dask.stats.effects import alike, bounded_residuals
from hdsign_dask.stats.options import Options

MOST_HEAVY = 8
"""The most samples that `heavy_samples` names for one test."""
MOST_LOOKED_AT = 256
"""The most samples of a Gram matrix in the closer looks, `weaker_modes` and `kinship`."""
_FEWEST_IN_TIME, _FEWEST_PAIRS = 8, 4
_MODES = ((0, 2), (1, 2), (1, 3), (1, 5), (3, 10))
"""The runs of principal components, from the strongest on, in which to look for memory."""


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


def looks_closer(slice_: int, subset: int) -> bool:
    """Return whether a test is among the few of a screen that get the costlier checks."""
    return slice_ + subset < 8 or (slice_ + subset) % 64 == 0


def weaker_modes(gram: Array, rows: Array, options: Options) -> float:
    """Return the largest z for memory in some principal components of one test, or NaN.

    The strongest component rules `neighbours`, and hides the others if it has no memory itself.
    Here each counts alike. ``gram`` is (rows, rows), as there.
    """
    if options.times is None:
        return np.nan
    matrices = options.design.on(rows, np.isnan(gram.diagonal()) | np.isnan(options.times[rows]))
    order = np.argsort(options.times[matrices.positions], kind="stable")[:MOST_LOOKED_AT]
    if len(order) == 0 or len(order) < matrices.columns.shape[1] + 2 * _FEWEST_IN_TIME:
        return np.nan
    places = matrices.places[order]
    (cosines,), (basis,) = _cosines(gram[np.ix_(places, places)][None], matrices.columns[order])
    if not np.isfinite(cosines).all():
        return np.nan
    (n, q), (strengths, modes) = basis.shape, np.linalg.eigh(cosines)
    modes = modes[:, strengths > 1e-6 * strengths[-1]][:, ::-1]
    # By chance, a mode is a random direction among the n - q that the fit has left.
    lagged = np.sum(modes[1:] * modes[:-1], axis=0) + np.sum(basis[1:] * basis[:-1]) / (n - q)
    runs = [run for ends in _MODES if 0 < len(run := lagged[slice(*ends)]) < (n - q) / 2]
    return max((run.sum() * np.sqrt(n / len(run)) for run in runs), default=np.nan)


def kinship(values: Array, rows: Array, options: Options) -> tuple[float, int]:
    """Return the largest z for how alike the samples of one of `Options.kin` are, and its number.

    ``values`` is one test's Gram matrix, (rows, rows), or one number a sample, as in `neighbours`.
    """
    found = [(np.nan, 0)]
    if not options.kin:
        return found[0]
    matrices = options.design.on(rows, np.isnan(values if values.ndim == 1 else values.diagonal()))
    for number, (positions, levels, is_core) in enumerate(options.kin):
        chosen = slice(None) if values.ndim == 1 else is_core
        _, here, there = np.intersect1d(matrices.positions, positions[chosen], True, True)
        own, places, columns = levels[chosen][there], matrices.places[here], matrices.columns[here]
        sizes, n = np.bincount(own), len(own)
        pairs = float(sizes @ (sizes - 1)) / 2
        if not _FEWEST_PAIRS <= pairs <= n * (n - 1) / 4 or n < columns.shape[1] + _FEWEST_PAIRS:
            continue
        if values.ndim == 1:
            found.append((_between_levels(values[places], columns, own), number))
            continue
        (cosines,) = _unbiased(*_cosines(values[np.ix_(places, places)][None], columns))
        upper = np.triu(cosines, 1)
        scatter = 2 * np.sum(upper**2) / (n * (n - 1)) + 1e-20
        found.append((upper[own[:, None] == own].sum() / np.sqrt(pairs * scatter), number))
    return max(found[1:], default=found[0])


def _between_levels(values: Array, columns: Array, levels: Array) -> float:
    """Return the z of an analysis of variance of the bounded residuals, (n,), by their levels."""
    (residuals,), sizes = bounded_residuals(values[None], columns), np.bincount(levels)
    basis, roots = np.linalg.qr(columns)[0], np.sqrt(np.maximum(sizes, 1))
    # The fit has taken up some of the differences between the levels.
    taken = sum(np.sum((np.bincount(levels, one) / roots) ** 2) for one in basis.T)
    freedom = np.count_nonzero(sizes) - taken
    between, total = np.sum((np.bincount(levels, residuals) / roots) ** 2), residuals @ residuals
    rest = len(values) - basis.shape[1] - freedom
    if not (total > 0 and freedom > 0.5 and rest > 0.5):
        return 0.0
    chance = betainc(rest / 2, freedom / 2, np.clip(1 - between / total, 0, 1))
    return float(-ndtri(np.clip(chance, 1e-300, 1 - 1e-12)))


def _of_grams(grams: Array, columns: Array) -> Array:
    """Return the z of `neighbours` from ``grams``, (tests, n, n), and ``columns``, (n, q).

    Both are in the order of time. The pairs that are not neighbours give the scatter.
    """
    cosines, n = _unbiased(*_cosines(grams, columns)), len(columns)
    others = np.sum(np.triu(cosines, 2) ** 2, axis=(1, 2)) / ((n - 1) * (n - 2) / 2)
    z: Array = np.trace(cosines, 1, 1, 2) / np.sqrt((n - 1) * (others + 1e-20))
    return z


def _cosines(grams: Array, columns: Array) -> tuple[Array, Array]:
    """Return the cosines between the signs, once their fit on ``columns`` is taken out, and the
    basis of that fit, (tests, n, q).
    """
    lengths = np.sqrt(np.maximum(grams.diagonal(axis1=1, axis2=2), 0))
    scales = 1 / np.maximum(lengths, 0.1 * np.median(lengths, axis=1, keepdims=True) + 1e-150)
    basis = np.linalg.qr(scales[:, :, None] * columns)[0]
    cosines = grams * scales[:, :, None] * scales[:, None, :]
    cosines -= basis @ (basis.mT @ cosines)
    cosines -= cosines @ basis @ basis.mT
    return cosines, basis


def _unbiased(cosines: Array, basis: Array) -> Array:
    """Give back to each pair's cosine what the fit takes from it on average, and return them."""
    n, q = basis.shape[1:]
    typical = np.trace(cosines, axis1=1, axis2=2) / (n - q)
    cosines += typical[:, None, None] * (basis @ basis.mT)
    return cosines
