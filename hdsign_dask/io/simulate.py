"""Write a simulated cohort of any size, chunk by chunk."""

import itertools
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, get_args

import numpy as np

from hdsign_dask.engine.blocks import grid
from hdsign_dask.engine.runtime.graph import Graph
from hdsign_dask.errors import InputError, one_of
from hdsign_dask.io.files.locations import Location
from hdsign_dask.io.files.publish import check_target, published
from hdsign_dask.io.read_options import Dtype
from hdsign_dask.io.store.writer import LABEL_CHUNK, CohortWriter, is_cohort
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import RandomState, seed_of, whole_number

MODULE_SIZE = 50

# Values are drawn in fixed tiles, so that they do not depend on the chunks.
_TILE = (256, 5 * MODULE_SIZE)


def simulate(
    store: Location,
    *,
    n_samples: int = 100,
    n_features: int = 10_000,
    df: float = 3.0,
    correlation: float = 0.3,
    shift: float = 0.5,
    shifted: float = 0.05,
    difference: float = 0.0,
    confounding: float = 0.0,
    dtype: Dtype = "float32",
    chunks: tuple[int, int] | None = None,
    rng: RandomState = 0,
    overwrite: bool = False,
) -> Path:
    """Write a cohort from a multivariate t law with correlated features and planted shifts.

    Features come in modules of 50 neighbours. The coordinates ``module`` and ``shift`` hold each
    feature's module and true centre, and ``group`` puts the samples in two groups by turns.
    With ``confounding`` the samples also have an ``age``.

    Parameters
    ----------
    store : path
        The Zarr store to create.
    n_samples, n_features : int
    df : float
        Degrees of freedom; the fewer, the heavier the tails. ``inf`` gives normal data.
    correlation : float
        Between features of one module.
    shift : float
        The centre of the shifted features, in units of their scale.
    shifted : float
        The share of the modules that are shifted, rounded up: the first ones.
    difference : float
        How far group ``b`` lies above group ``a`` in the shifted features.
    confounding : float
        How far 10 years of age move every feature. Group ``b`` is 10 years older on average, so
        a comparison that does not adjust for age finds a difference everywhere.
    dtype : {"float32", "float64"}
    chunks : (int, int)
        Samples and features in a chunk; by default chunks that suit the test.
    rng : int, Generator or None
    overwrite : bool
        Replace a cohort store that is already there.

    Returns
    -------
    pathlib.Path
        The store.

    Examples
    --------
    >>> import tempfile, hdsign_dask as hd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     store = simulate(f"{folder}/cohort.zarr", n_samples=40, n_features=500, shift=1.0)
    ...     hits = hd.screen(store, "module")
    >>> hits.pvalue.idxmin().item()
    'module0'
    """
    planted = shift, shifted, seed_of(rng), difference, confounding
    model = Model(n_samples, n_features, df, correlation, *planted)
    one_of("dtype", dtype, get_args(Dtype))
    if chunks is not None and len([whole_number("chunks", size, 1) for size in chunks]) != 2:
        raise InputError(f"chunks must be two numbers, samples and features, not {chunks}.")
    target = check_target(store, overwrite, is_cohort)
    write_simulation(target, model, dtype, chunks)
    return target


def write_simulation(
    target: Path, model: "Model", dtype: str, chunks: tuple[int, int] | None, values: bool = True
) -> None:
    n_samples, n_features = model.n_samples, model.n_features
    with published(target) as draft:
        attrs = {"simulation": ", ".join(f"{key}={value}" for key, value in asdict(model).items())}
        writer = CohortWriter(draft, (n_samples, n_features), dtype, chunks, attrs)
        graph = Graph()
        writer.coordinate("sample", "sample", _labels("sample", np.arange(n_samples), n_samples))
        writer.coordinate("group", "sample", np.resize(np.array(["a", "b"], object), n_samples))
        if model.confounding:
            writer.coordinate("age", "sample", model.ages(range(n_samples)))
        kinds = {"feature": object, "module": object, "shift": float}
        arrays = [writer.empty_coordinate(name, "feature", kind) for name, kind in kinds.items()]
        labels = grid.boxes(grid.regular_edges([n_features], [LABEL_CHUNK]))
        edges = grid.regular_edges(writer.data.shape, writer.data.chunks)
        blocks = grid.boxes(grid.cut(edges, 1_000_000, n_samples * n_features))
        tasks = [graph.add(_write_labels, model, arrays, span) for (span,) in labels]
        tasks += [graph.add(_write_block, model, writer.data, box) for box in blocks if values]
        graph.compute(graph.tree(tasks, _written, fan_in=64))
        writer.close()


@dataclass(frozen=True)
class Model:
    n_samples: int
    n_features: int
    df: float
    correlation: float
    shift: float
    shifted: float
    rng: int
    difference: float = 0.0
    confounding: float = 0.0

    def __post_init__(self) -> None:
        whole_number("n_samples", self.n_samples, least=1)
        whole_number("n_features", self.n_features, least=1)
        for name, holds, wanted in (
            ("df", self.df >= 0.5, "at least 0.5"),
            ("correlation", 0 <= self.correlation < 1, "at least 0 and below 1"),
            ("shift", np.isfinite(self.shift), "finite"),
            ("difference", np.isfinite(self.difference), "finite"),
            ("confounding", np.isfinite(self.confounding), "finite"),
            ("shifted", 0 <= self.shifted <= 1, "a share from 0 to 1"),
        ):
            if not holds:
                raise InputError(f"{name} must be {wanted}, not {getattr(self, name)}.")

    @property
    def n_modules(self) -> int:
        return -(-self.n_features // MODULE_SIZE)

    def is_shifted(self, features: range) -> Array:
        moved = np.ceil(round(self.shifted * self.n_modules, 9)) * MODULE_SIZE
        shifted: Array = np.arange(features.start, features.stop) < moved
        return shifted

    def centres(self, features: range) -> Array:
        return np.where(self.is_shifted(features), self.shift, 0.0)

    def ages(self, rows: range) -> Array:
        """Return the ages of the samples in ``rows``, which must start a tile."""
        starts = range(rows.start, rows.stop, _TILE[0])
        draws = [np.random.default_rng([self.rng, 2, at]).normal(45, 8, _TILE[0]) for at in starts]
        ages: Array = np.concatenate(draws)[: len(rows)].round(1) + 10 * (np.array(rows) % 2)
        return ages

    def tile(self, rows: range, features: range) -> Array:
        rng = np.random.default_rng([self.rng, 1, rows.start, features.start])
        values = rng.standard_normal((len(rows), len(features)), np.float32).astype(np.float64)
        factors = rng.standard_normal((len(rows), _TILE[1] // MODULE_SIZE))
        values *= (1 - self.correlation) ** 0.5
        values += np.repeat(factors * self.correlation**0.5, MODULE_SIZE, axis=1)[
            :, : len(features)
        ]
        if np.isfinite(self.df):
            draws = np.random.default_rng([self.rng, 0, rows.start]).chisquare(self.df, len(rows))
            values *= np.sqrt(self.df / draws)[:, None]
        values += self.centres(features)
        if self.difference:
            values += self.difference * np.outer(np.array(rows) % 2, self.is_shifted(features))
        if self.confounding:
            values += self.confounding * (self.ages(rows)[:, None] - 50) / 10
        return values


def _labels(stem: str, numbers: Array, count: int) -> Array:
    width = len(str(count - 1))
    return np.array([f"{stem}{number:0{width}}" for number in numbers.tolist()], object)


def _write_labels(model: Model, arrays: list[Any], span: range) -> None:
    numbers = np.arange(span.start, span.stop)
    features = _labels("feature", numbers, model.n_features)
    modules = _labels("module", numbers // MODULE_SIZE, model.n_modules)
    for array, values in zip(arrays, (features, modules, model.centres(span)), strict=True):
        array[span.start : span.stop] = values


def _write_block(model: Model, data: Any, box: grid.Box) -> None:
    block = np.empty([len(span) for span in box], data.dtype)
    tiles = [
        [
            range(at, min(at + step, size))
            for at in range(span.start // step * step, span.stop, step)
        ]
        for span, step, size in zip(box, _TILE, data.shape, strict=True)
    ]
    for tile in itertools.product(*tiles):
        common = grid.overlap(tile, box)
        block[grid.index(common, box)] = model.tile(*tile)[grid.index(common, tile)]
    data[grid.index(box)] = block


def _written(*_blocks: None) -> None:
    pass
