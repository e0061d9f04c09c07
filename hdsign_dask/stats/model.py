"""What the reducers ask of a model, which decides how much each sample counts.

A model never sees how the data are stored. It is given the Gram matrix G of the prepared data, or
it names the sums that it needs as a chain of steps. Each step is served by one sweep over the data,
and then gives the next step. A chain ends in `Results`, or in a `Fit` for the per-feature pass.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.design import DesignMatrices
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.resampler import Resampler, Tile, TileSums
from hdsign_dask.stats.results import Results

Sums = TypeVar("Sums")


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


class RowStep(ABC, Generic[Sums]):
    """A step that needs a sum over the rows of the data."""

    @abstractmethod
    def block(self, x: Array, rows: slice) -> Sums:
        """Return the share of the sums that comes from the samples ``rows``.

        ``x``, (rows, p), must not be written to. Without covariates it may be in its stored type.
        """

    @abstractmethod
    def advance(self, sums: Sums) -> "Step":
        """Return the next step, given the sums over all rows."""


class ProductStep(ABC):
    """A step that needs the product of G with a few vectors."""

    @property
    @abstractmethod
    def probe(self) -> Array:
        """The vectors to multiply by G, (n, vectors)."""

    @abstractmethod
    def advance(self, product: Array) -> "Step":
        """Return the next step, given G @ probe."""


class TileStep(ABC):
    """A step that needs every entry of G, but only one tile at a time."""

    @abstractmethod
    def block(self, tile: Tile) -> tuple[TileSums, ...]:
        """Return the sums over one tile of G for each weight. The tile may be overwritten."""

    @abstractmethod
    def advance(self, sums: tuple[TileSums, ...]) -> "Step":
        """Return the next step, given the sums over all tiles."""


class FittedModel(Protocol):
    """One weight of one test, once the samples have their weights.

    It turns whole columns of the prepared data, x of shape (rows, features), into numbers for each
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
    def resampler(self) -> Resampler:
        """The source of the draws under the null."""

    def contributions(self, x: Array) -> tuple[Array, Array]:
        """Return each feature's share of the statistic, (features,), and shift, (k, features)."""

    def residuals(self, x: Array) -> Array:
        """Return the samples as seen from the null's centre, (n, features), in any lengths."""

    def scores(self, x: Array) -> Array:
        """Return each sample's term in each feature's standardised score, (k or 1, n, features)."""


class Fit(NamedTuple):
    """The radii and weights of one test's samples, and the fitted models that they give."""

    radii: Array
    """The radius of each of the test's rows, (rows,), or NaN for a sample that is left out."""
    weights: Array
    """K(r) for each plain weight, (weights, rows)."""
    models: tuple[FittedModel, ...]
    """One for each plain weight, or none if the test cannot be made."""


Step: TypeAlias = RowStep[Any] | ProductStep | TileStep | Fit | Results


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
    """Returns the most sweeps that the steps take, not counting a `TileStep`."""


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
    fit: Chain
    """Gives the `Fit` from products with G."""
    fit_grams: Callable[[Array, Array, Options, Array | float], list[Fit]]
    """Gives the `Fit` of each of a stack of Gram matrices, from (grams, rows, options, stretch)."""
    fit_numbers: Callable[[Options, int], int]
    """Returns how many numbers the sums of a fit hold for each of n samples."""


def draw_bytes(options: Options) -> int:
    """Return the bytes for one test's statistic under all the draws that must be kept."""
    streamed = options.shared_draws or options.calibration == "flip"
    return 8 * len(options.weights) * options.n_resamples * streamed


def normalised(columns: Array) -> Array:
    """Scale each column of (n, features) to a length of 1, in place. A column of zeros stays."""
    lengths = np.sqrt(np.einsum("if,if->f", columns, columns))
    columns *= 1 / np.where(lengths > 0, lengths, np.inf)
    return columns
