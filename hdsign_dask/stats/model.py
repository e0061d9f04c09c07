"""What the reducers ask of a model, which decides how much each sample counts.

A model never sees how the data are stored. It is given the Gram matrix G of the prepared data, or
it names the sums that it needs as a chain of steps. Each step is served by one sweep over the data,
and then gives the next step. A chain ends in `Results`, or in a `Fit` for the per-feature pass.
"""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.differences import Differences
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.partials import add_all
from hdsign_dask.stats.precision import inner_products
from hdsign_dask.stats.pvalues.resampler import Drawer, Tile, TileSums
from hdsign_dask.stats.results import Results, Tested
from hdsign_dask.stats.values import ByRow, Values, by_row

Sums = TypeVar("Sums")
ColumnSums = TypeVar("ColumnSums")


class Samples(NamedTuple):
    """What the first read of a test's data tells about its n samples."""

    matrices: DesignMatrices
    squares: Array
    """The diagonal of G, (n,). Without covariates it may have NaN, for an omitted sample."""
    stretch: Array
    """The factor that makes up for the missing values in each squared radius, (n,)."""
    n_features: int
    options: Options
    sign_sum: Array | None = None
    """Σ u_i, (p,), which only a read of whole rows can give."""
    differences: Differences | None = None
    """How the samples differ from the commonest one, if the options ask to look for that."""
    weight: float = 1.0
    """The sum of the features' weights."""


class RowStep(ABC, Generic[Sums]):
    """A step that needs a sum over the rows of the data."""

    @abstractmethod
    def block(self, values: Values) -> Sums:
        """Return the share of the sums that comes from some whole rows.

        Without covariates their values may be in the type in which they were stored.
        """

    @abstractmethod
    def advance(self, sums: Sums) -> "Step":
        """Return the next step, given the sums over all rows."""


class ColumnStep(ABC, Generic[ColumnSums, Sums]):
    """A step that needs something of each whole column first, and then a sum over all values.

    Blocks of whole columns serve it in one sweep, and blocks of rows in two.
    """

    def panel_entries(self, p: int) -> int:
        """Return how many values the step should be given at a time, of a block with p columns."""
        return sys.maxsize

    @abstractmethod
    def column_sums(self, values: Values) -> ColumnSums:
        """Return the share of some samples in the sums that the step needs for each column."""

    @abstractmethod
    def block(self, values: Values, column_sums: ColumnSums) -> Sums:
        """Return the share of some values in the sums, given those of their whole columns."""

    @abstractmethod
    def advance(self, sums: Sums) -> "Step":
        """Return the next step, given the sums over all values."""

    def over_columns(self, values: Values) -> Sums:
        """Return the share of some whole columns in the sums."""
        panels = values.column_panels(self.panel_entries(values.x.shape[1]))
        return add_all(self.block(panel, self.column_sums(panel)) for panel in panels)


class ProductStep(ColumnStep[Array, ByRow]):
    """A step that needs the product of G with a few vectors, which is X (Xᵀ probe)."""

    @property
    @abstractmethod
    def probe(self) -> Array:
        """The vectors to multiply by G, (n, vectors)."""

    @abstractmethod
    def multiplied(self, product: Array) -> "Step":
        """Return the next step, given G @ probe."""

    def column_sums(self, values: Values) -> Array:
        half: Array = values.x.T @ self.probe[values.rows]
        return half

    def block(self, values: Values, column_sums: Array) -> ByRow:
        return {values.start: values.x @ column_sums}

    def advance(self, sums: ByRow) -> "Step":
        return self.multiplied(by_row(sums))


class TileStep(ABC):
    """A step that needs every inner product of two samples, but only one tile at a time."""

    def products(self, left: Values, right: Values, single: bool) -> Array:
        """Return the share of some features in a tile, which is by default a tile of G."""
        return inner_products(left.x, right.x, single)

    @abstractmethod
    def block(self, tile: Tile) -> tuple[TileSums, ...]:
        """Return the sums over one tile for each weight. The tile may be overwritten."""

    @abstractmethod
    def advance(self, sums: tuple[TileSums, ...]) -> "Step":
        """Return the next step, given the sums over all tiles."""


class Scores(NamedTuple):
    """What gives some features' standardised scores under any draw."""

    terms: Array
    """Each sample's term in each score, (k or 1, n, features), which a draw is multiplied with."""
    observed: Array | None = None
    """The observed scores, (features,), where they are not that product."""
    largest: Callable[[Array], Array] | None = None
    """Returns the largest score under each of a batch of draws, where it is not that product."""


class FittedModel(Protocol):
    """One weight of one test, once the samples have their weights.

    It turns whole columns of the prepared data, with all of the test's rows, into numbers for each
    feature.
    """

    @property
    def places(self) -> Array:
        """The n samples that count, as positions among the test's rows."""

    @property
    def freedom(self) -> float:
        """The factor that makes a feature's squared score about χ² under the null."""

    @property
    def smallest_pvalue(self) -> float:
        """The floor that the number of sign patterns or labellings sets to any p-value."""

    @property
    def resampler(self) -> Drawer:
        """The source of the draws under the null."""

    def contributions(self, values: Values) -> tuple[Array, Array]:
        """Return each feature's share of the statistic, (features,), and shift, (k, features)."""

    def residuals(self, values: Values) -> Array:
        """Return the samples as seen from the null's centre, (n, features), in any lengths."""

    def scores(self, values: Values) -> Scores:
        """Return what gives each feature's standardised score."""

    @property
    def near_limit(self) -> float:
        """The p-value at or below which resampling nears its limit, and `tail_pvalues` helps."""

    def tail_pvalues(self, values: Values) -> Array:
        """Return each feature's own p-value, (features,), by a formula that has no such limit."""


class Fit(NamedTuple):
    """The radii and weights of one test's samples, and the fitted models that they give."""

    radii: Array
    """The radius of each of the test's rows, (rows,), or NaN for a sample that is left out."""
    weights: Array
    """K(r) for each plain weight, (weights, rows)."""
    models: tuple[FittedModel, ...]
    """One for each plain weight, or none if the test cannot be made."""
    tested: Mapping[str, list[Tested]] = {}
    """The alternatives that the fit has tested already, with a result for each weight."""
    equal_weights: bool = False
    """Whether most samples are equal, so that the radii and any fitted scales are of no use."""


Step: TypeAlias = RowStep[Any] | ColumnStep[Any, Any] | TileStep | Fit | Results


def run_in_memory(step: Step, values: Values) -> Step:
    """Return the end of a chain of steps, served from all of the test's values."""
    while isinstance(step, RowStep | ColumnStep):
        step = step.advance(
            step.block(values) if isinstance(step, RowStep) else step.over_columns(values)
        )
    return step


@dataclass(frozen=True)
class AllRows(RowStep[list[Values]]):
    """Collects all rows, so that a chain of steps which need whole columns can run in memory."""

    first: Step

    def block(self, values: Values) -> list[Values]:
        return [values._replace(x=np.array(values.x, np.float64))]

    def advance(self, sums: list[Values]) -> Step:
        whole = sums[0]._replace(x=np.vstack([one.x for one in sums]))
        if any(one.gaps is not None for one in sums):
            gaps = [np.zeros(one.x.shape, bool) if one.gaps is None else one.gaps for one in sums]
            whole = whole._replace(gaps=np.vstack(gaps))
        return run_in_memory(self.first, whole)


class Cost(NamedTuple):
    """The bytes that one test of each subset needs, as arrays of shape (subsets,)."""

    held: Array
    """These are alive between tasks, once for the worker."""
    scratch: Array
    """These are alive inside a task, once for each thread."""


Costing = Callable[[Options, int, Array, int], Cost]
"""Takes the options, n, the subsets' sizes, and how many copies of a partial sum are alive."""


class Chain(NamedTuple):
    """A model's chain of steps for one reducer."""

    start: Callable[[Samples], Step]
    sweeps: Callable[[Options], int]
    """Returns the most sweeps that the steps of a usual test take, before any `TileStep`."""
    further_sweeps: Callable[[Options], int] = lambda _options: 0
    """Returns how many more some tests may need at the end. Those read only where one does."""
    spared_sweeps: Callable[[int], int] = lambda _n: 0
    """Returns how many of the ``sweeps`` a test of n samples will most likely do without."""


class Detour(NamedTuple):
    """The steps for those tests that a Gram matrix cannot serve, such as a set with gaps."""

    start: Callable[[Samples], Step | None] = lambda _samples: None
    """Returns None for a test that it can serve."""
    sweeps: Callable[[Options], int] = lambda _options: 0


@dataclass(frozen=True, kw_only=True)
class Model:
    """The table of a model's functions. `stats.models.model_of` picks the model for a design."""

    min_samples: int
    test_grams: Callable[[Array, Array, Array, Options, Array | float], Results]
    """Tests a stack of Gram matrices, given (grams, n_features, rows, options, stretch)."""
    gram_cost: Costing
    moments: Chain
    """Tests from sums over rows, which end in p × p moments."""
    moments_cost: Costing
    suits_moments: Callable[[Options, int, Array], Array]
    """Says, given n and the subsets' sizes, whether the moments are better than a Gram matrix."""
    tiles: Chain
    """Tests from products with G, and then from its tiles."""
    tiles_cost: Costing
    has_tiles: bool = True
    """False if that chain needs whole columns alone, and ends before any tile."""
    fit: Chain
    """Gives the `Fit` from products with G."""
    fit_grams: Callable[[Array, Array, Array, Options, Array | float], list[Fit]]
    """Gives the `Fit` of each of a stack of Gram matrices, from the arguments of `test_grams`."""
    fit_numbers: Callable[[Options, int], int]
    """Returns how many numbers the sums of a fit hold for each of n samples."""
    test_detour: Detour = field(default_factory=Detour)
    fit_detour: Detour = field(default_factory=Detour)


def draw_bytes(options: Options) -> int:
    """Return the bytes for one test's statistic under all the draws that must be kept."""
    streamed = options.shared_draws or options.calibration == "flip"
    return 8 * len(options.weights) * options.n_resamples * streamed


def normalised(columns: Array) -> Array:
    """Scale each column of (n, features) to a length of 1, in place. A column of zeros stays."""
    lengths = np.sqrt(np.einsum("if,if->f", columns, columns))
    columns *= 1 / np.where(lengths > 0, lengths, np.inf)
    return columns
