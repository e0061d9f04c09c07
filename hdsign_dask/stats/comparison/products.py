"""How the routes that never hold G begin: by products with it, whose number is fixed in advance.

Each state has a ``probe``, with a row for each sample that counts, and ``advance`` takes G @ probe.
"""

from dataclasses import dataclass, replace

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.comparison import gram
from hdsign_dask.stats.comparison.finish import refused
from hdsign_dask.stats.comparison.radii import ROUNDS, Rounds
from hdsign_dask.stats.comparison.whitening import Whitening
from hdsign_dask.stats.design import Layout
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.outcome import Verdicts
from hdsign_dask.stats.pvalues.calibration import RESAMPLING_LIMIT

PRODUCTS = ROUNDS - 1
"""The first round fits by least squares, which leaves residuals as they are."""


@dataclass(frozen=True)
class Task:
    layout: Layout
    n_features: int
    options: Options
    stretch: Array


@dataclass(frozen=True)
class Ended:
    """A test that has its verdict, and sits out the remaining steps."""

    task: Task
    verdicts: Verdicts

    @property
    def probe(self) -> Array:
        return np.zeros((len(self.task.layout), 0))

    def advance(self, _product: Array) -> "Ended":
        return self


@dataclass(frozen=True)
class Few:
    """Omissions left so few samples that one product gives G, as on the wide route."""

    task: Task

    @property
    def probe(self) -> Array:
        return np.eye(len(self.task.layout))

    def advance(self, product: Array) -> Ended:
        task, grams = self.task, (product + product.T)[None] / 2
        found = gram.from_layout(
            task.layout, grams, np.array([task.n_features]), task.options, task.stretch
        )
        return Ended(task, found)


@dataclass(frozen=True)
class Fitting:
    task: Task
    rounds: Rounds

    @staticmethod
    def of(task: Task, squares: Array) -> "Fitting":
        """From the diagonal of G."""
        basis = task.layout.basis
        return Fitting(
            task, Rounds.start(basis, squares, task.stretch).advance(np.zeros(basis.shape))
        )

    @property
    def probe(self) -> Array:
        return self.rounds.probe

    def advance(self, product: Array) -> "Fitting":
        return replace(self, rounds=self.rounds.advance(product))

    def views(self) -> list[Whitening]:
        return [Whitening.of(self.task.layout, self.rounds, w) for w in self.task.options.weights]


def start(task: Task, squares: Array) -> Ended | Few | Fitting:
    """After `PRODUCTS` products the state is `Ended`, or `Fitting` with the final radii."""
    if task.layout.flaw:
        return Ended(task, refused(task.layout, task.n_features, task.options))
    return Few(task) if len(task.layout) <= RESAMPLING_LIMIT else Fitting.of(task, squares)
