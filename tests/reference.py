"""Literal, slow versions of the paper's formulas, which share no code with the package."""

import itertools

import numpy as np

EXPONENTS = {"optimal": -1.0, "sign": 0.0, "mean": 1.0}


def _signs_and_weights(x, weight):
    exponent = EXPONENTS.get(weight, weight)
    radii = [np.sqrt(row @ row) for row in x]
    signs = [row / r if r > 0 else row for row, r in zip(x, radii, strict=True)]
    return signs, [r**exponent if r > 0 else 0.0 for r in radii]


def _pair_terms(u, k, i, j):
    others = sum(u[m] for m in range(len(u)) if m not in (i, j)) / (len(u) - 2)
    spread = k[i] ** 2 * k[j] ** 2 * ((u[i] - others) @ u[j]) * ((u[j] - others) @ u[i])
    return k[i] * k[j] * (u[i] @ u[j]), spread, abs(k[i] * k[j]), (k[i] * k[j]) ** 2


def _summary(terms, n):
    total, spread, total_size, spread_size = np.sum(terms, axis=0)
    statistic, variance = float(total / (n * (n - 1))), float(2 * spread / n**4)
    return {
        "statistic": statistic,
        "variance": variance,
        "z": statistic / variance**0.5 if variance > 0 else np.nan,
        # The sizes of the terms, which bound what rounding can do to a sum that cancels.
        "statistic_size": float(total_size / (n * (n - 1))),
        "variance_size": float(2 * spread_size / n**4),
    }


def double_loop(x, weight="optimal"):
    u, k = _signs_and_weights(np.asarray(x, np.longdouble), weight)
    pairs = itertools.permutations(range(len(x)), 2)
    return _summary([_pair_terms(u, k, i, j) for i, j in pairs], len(x))


def pair_matrix(x, weight="optimal"):
    u, k = _signs_and_weights(np.asarray(x, float), weight)
    vectors = np.array(u) * np.array(k)[:, None]
    pairs = vectors @ vectors.T
    np.fill_diagonal(pairs, 0)
    return pairs


def all_flips_pvalue(x, weight="optimal"):
    pairs = pair_matrix(x, weight)
    flips = np.array(list(itertools.product([1, -1], repeat=len(x))))
    values = np.sum(flips @ pairs * flips, axis=1)
    return np.mean(values >= values[0] - 1e-12 * np.linalg.norm(pairs))


def diagonal_scales(x):
    n, p = x.shape
    scales = np.ones(p)
    for _ in range(300):
        squares = (x**2 / scales).sum(axis=1)
        scales = p / n * (x**2 / squares[:, None]).sum(axis=0)
    return scales * np.exp(np.mean(np.log((x**2 / scales).sum(axis=1)))) / p


def pair_scales(rest, tolerance=1e-12):
    """Appendix A's fit on the samples other than a pair, until their distances stand still."""
    theta, scales, before = rest.mean(axis=0), rest.var(axis=0, ddof=1), 0.0
    for _ in range(2000):
        squares = (rest - theta) ** 2
        rho = np.sqrt(squares @ (1 / scales))
        if np.max(np.abs(before / rho - 1)) <= tolerance:
            break
        theta = (1 / rho) @ rest / np.sum(1 / rho)
        scales, before = rest.shape[1] / len(rest) * (rho**-2 @ squares), rho
    return scales


def leave_two_out(x, weight="optimal", tolerance=1e-12, fit=pair_scales):
    terms = []
    for i, j in itertools.combinations(range(len(x)), 2):
        scales = fit(np.delete(x, [i, j], axis=0), tolerance)
        terms += 2 * [_pair_terms(*_signs_and_weights(x / np.sqrt(scales), weight), i, j)]
    return _summary(terms, len(x))
