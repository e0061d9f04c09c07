"""The comparison of docs/method.md, step by step on the data themselves."""

import itertools

import numpy as np
from scipy import integrate, linalg

from tests.reference import EXPONENTS


def columns(*terms):
    """Numbers as they are, and text as a column for each level but the first."""
    parts = [
        term[:, None] == np.unique(term)[1:] if term.dtype.kind in "OU" else term[:, None]
        for term in map(np.asarray, terms)
    ]
    return np.hstack(parts).astype(float)


def hat(z, weights):
    return z @ np.linalg.pinv(z.T @ (z * weights[:, None])) @ z.T


def radii(x, z):
    r = np.ones(len(x))
    for _ in range(10):
        fit = hat(z, 1 / r) / r
        r = np.linalg.norm(x - fit @ x, axis=1) / (1 - np.diag(fit))
        r = np.maximum(r, 0.01 * r.mean())
    return r


class Comparison:
    def __init__(self, x, tested, covariates=(), weight="optimal"):
        self.g, self.z = columns(tested), columns(np.ones(len(x)), *covariates)
        self.m, self.r = EXPONENTS.get(weight, weight), radii(x, self.z)
        self.s, self.hat = self.r ** ((self.m - 1) / 2), hat(self.z, 1 / self.r)
        whitened = self.s[:, None] * self.z
        self.p = np.eye(len(x)) - whitened @ np.linalg.pinv(whitened)
        self.y = self.p @ (self.s[:, None] * x)
        self.gram = self.y @ self.y.T
        self.u = self.centre(self.gram)

    def centre(self, matrix):
        own = np.linalg.lstsq(self.p**2, np.diag(matrix), rcond=1e-12)[0]
        return matrix - (self.p * own) @ self.p

    def basis(self, g):
        return np.linalg.qr(self.p @ (self.s[:, None] * g))[0]

    def z_of(self, g):
        c = self.basis(g)
        a = c @ c.T * self.u
        return a.sum() / np.sqrt(2 * np.sum(a**2))

    def numbers(self):
        c, z = self.basis(self.g), self.z_of(self.g)
        total, divisor = np.sum(c @ c.T * self.u), np.sum(self.s**2)
        if c.shape[1] == 1:
            length = np.sum((self.p @ (self.s[:, None] * self.g)) ** 2)
            divisor = length * np.sum(c @ c.T * self.centre(c @ c.T))
        statistic, share = total / divisor, total / np.trace(self.gram)
        return {
            "statistic": statistic,
            "z": z,
            "variance": (statistic / z) ** 2,
            "r_squared": share,
        }

    def pairs(self):
        """A + E - tD"""
        c, u, lengths = self.basis(self.g), self.u, self.s * self.r
        b = self.hat * u / np.outer(lengths, lengths)
        e = np.zeros(u.shape)
        for column in c.T:
            n = (1 - self.m) * b @ np.diag(column / self.r)
            e += np.diag(column) @ u @ n.T + n @ u @ np.diag(column)
            e += n @ (u + np.diag(np.diag(self.gram))) @ n.T
        np.fill_diagonal(e, 0)
        whole, d = c @ c.T * u + e, c @ c.T * self.p
        return whole - whole.sum() / d.sum() * d

    def flip_pvalue(self):
        pairs = self.pairs()
        signs = np.array(list(itertools.product([1, -1], repeat=len(pairs))))
        return np.mean(np.sum(signs @ pairs * signs, axis=1) >= -1e-10 * np.linalg.norm(pairs))

    def permutation_pvalue(self, orders, g=None):
        g = self.g if g is None else g
        found = np.array([self.z_of(g[list(order)]) for order in orders])
        return np.mean(found >= self.z_of(g) - 1e-9)


def chen_qin(first, second):
    """Their T_n: Annals of Statistics 38 (2010), equation 2.1."""

    def within(x):
        return np.mean([a @ b for a, b in itertools.permutations(x, 2)])

    return within(first) + within(second) - 2 * np.mean([a @ b for a in first for b in second])


def f_tail(matrix, observed, numerator, denominator):
    """P(Σ λ χ²(numerator) ≥ (observed / Σλ) Σ λ χ²(denominator) / denominator), by Imhof."""
    values = np.linalg.eigvalsh(matrix).clip(0)
    weights = np.append(values, -values * observed / values.sum() / denominator) / values.max()
    freedoms = np.repeat([numerator, denominator], len(values))

    def integrand(u):
        size = np.exp(-freedoms @ np.log1p((weights * u) ** 2) / 4)
        return np.sin(freedoms @ np.arctan(weights * u) / 2) * size / u

    precise = {"epsabs": 1e-12, "epsrel": 1e-12, "limit": 500}
    return 0.5 + integrate.quad(integrand, 0, np.inf, **precise)[0] / np.pi


class WithGaps:
    """The comparison with missing values, one feature at a time."""

    def __init__(self, x, tested, covariates=(), weight="optimal"):
        self.x, self.g, self.z = x, columns(tested), columns(np.ones(len(x)), *covariates)
        squares, freedom = np.zeros((2, len(x)))
        for q, _, e, seen in self.fits(np.ones(len(x))):
            squares += e**2
            freedom += seen - np.sum(q**2, axis=1)
        self.r = np.sqrt(squares / freedom)
        self.r = np.maximum(self.r, 0.3 * np.median(self.r))
        self.s = self.r ** ((EXPONENTS.get(weight, weight) - 1) / 2)

    def fits(self, s, g=None):
        """Q, c, e and which values are seen, for each feature."""
        for column in self.x.T:
            seen = ~np.isnan(column)
            own = (s * seen)[:, None]
            q = linalg.orth(own * self.z, 1e-9) if self.z.size else self.z
            whole = linalg.orth(own * np.hstack([self.z, self.g if g is None else g]), 1e-9)
            left, sizes, _ = np.linalg.svd(whole - q @ q.T @ whole, full_matrices=False)
            y = s * np.nan_to_num(column)
            yield q, left[:, sizes > 0.5], y - q @ q.T @ y, seen

    def shares(self, g=None):
        """Each feature's term of A, with its diagonal."""
        for q, c, e, seen in self.fits(self.s, g):
            variance = e @ e / max(seen.sum() - q.shape[1], 1)
            yield c @ c.T * (np.outer(e, e) + variance * q @ q.T)

    def pairs(self):
        whole = sum(self.shares())
        return whole - np.diag(whole.diagonal())

    def z_of(self):
        return self.pairs().sum() / np.sqrt(2 * np.sum(self.pairs() ** 2))

    def relabelled(self, g):
        """The statistic that is permuted."""
        totals, own = np.array([[one.sum(), one.trace()] for one in self.shares(g)]).T
        return np.sum(totals - own) / np.linalg.norm(own)

    def f_pvalue(self, s):
        """For features that have at least two values in each group."""
        n, k, observed, freedoms = len(s), self.g.shape[1], 0.0, []
        pooled, sandwich, left = np.zeros((n, n)), np.zeros((n, n)), []
        for q, c, e, seen in self.fits(s):
            observed += np.sum((c.T @ e) ** 2)
            e, h = e - c @ c.T @ e, np.sum(q**2, axis=1) + np.sum(c**2, axis=1)
            freedoms.append(seen.sum() - q.shape[1] - k)
            pooled += np.outer(e, e) / freedoms[-1]
            sandwich += c @ c.T * np.outer(e / np.sqrt(1 - h), e / np.sqrt(1 - h))
            left.append(np.where(seen, 1 - h, np.nan))
        w = sandwich.diagonal()
        effective = w.sum() ** 2 / np.sum(w**2 / np.nanmean(left, axis=0))
        pooled_pvalue = f_tail(pooled, observed, k, np.mean(freedoms))
        return max(pooled_pvalue, f_tail(sandwich, observed, 1, effective))


def f_pvalue(x, tested, covariates=(), weight="optimal"):
    """The F-type p-value, with or without gaps."""
    literal = WithGaps(x, tested, covariates, weight)
    s = literal.s if np.isnan(x).any() else Comparison(x, tested, covariates, weight).s
    return 3 * min(literal.f_pvalue(s), literal.f_pvalue(np.ones(len(x))))


class WithUnits(Comparison):
    """The comparison of related samples, with one unknown for each pair within a unit."""

    def __init__(self, x, tested, units, covariates=(), weight="optimal"):
        self.members = (np.asarray(units)[:, None] == np.unique(units)).astype(float)
        self.within = self.members @ self.members.T > 0
        super().__init__(x, tested, covariates, weight)

    def centre(self, matrix):
        i, j = np.nonzero(self.within)
        equations, own = self.p[i][:, i] * self.p[j][:, j], np.zeros(matrix.shape)
        own[i, j] = np.linalg.lstsq(equations, matrix[i, j], rcond=1e-12)[0]
        return matrix - self.p @ own @ self.p

    def summed(self, matrix):
        return self.members.T @ matrix @ self.members

    def z_of(self, g):
        c = self.basis(g)
        a = self.summed(c @ c.T * self.u)
        return a.sum() / np.sqrt(2 * np.sum(a**2))

    def pairs(self):
        c, u, lengths = self.basis(self.g), self.u, self.s * self.r
        b, e = self.hat * u / np.outer(lengths, lengths), np.zeros(u.shape)
        for column in c.T:
            n = (1 - self.m) * b @ np.diag(column / self.r)
            e += np.diag(column) @ u @ n.T + n @ u @ np.diag(column)
            e += n @ (u + self.gram * self.within) @ n.T
        whole = self.summed(c @ c.T * u + e * ~self.within)
        d = self.summed(c @ c.T * (self.p @ self.working_covariance() @ self.p))
        return whole - whole.sum() / d.sum() * d

    def working_covariance(self):
        """σ²I + τ² ssᵀ within units, by the method of moments."""
        parts = np.eye(len(self.s)), np.outer(self.s, self.s) * self.within
        sums = parts[0], parts[1] / (self.within @ self.s**2)
        means = np.array([[np.sum(a * (self.p @ b @ self.p)) for b in parts] for a in sums])
        is_constant = np.allclose(self.within @ self.g, self.within.sum(axis=1)[:, None] * self.g)
        if is_constant or np.abs(means[1]).max() < 1e-9:
            return parts[0]
        own, shared = np.linalg.solve(means, [np.sum(a * self.gram) for a in sums])
        return own * parts[0] + max(shared, 0) * parts[1]
