"""The comparison of docs/method.md, step by step on the data themselves."""

import itertools

import numpy as np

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
        self.s = self.r ** ((self.m - 1) / 2)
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
        b = hat(self.z, 1 / self.r) * u / np.outer(lengths, lengths)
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
