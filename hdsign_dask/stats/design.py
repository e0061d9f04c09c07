"""What is compared and what is adjusted for, as matrices on the samples that a test can use."""

import uuid
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property, lru_cache

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.centring import MANY_SAMPLES, own_terms
from hdsign_dask.stats.gram_schmidt import orthonormalisers, weighted_grams
from hdsign_dask.stats.labellings import Labellings
from hdsign_dask.stats.terms import Term, by_id
from hdsign_dask.stats.units import Spans, Units

SMALL_GROUP = 8
"""With fewer samples in a group, sign flips cannot reach far, and ``auto`` permutes."""

MIN_UNITS = 3

# Covariates often come in float32, so one that repeats others does so only to about 1e-7.
_REPEATS = 1e-6
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Design:
    """Who is compared with whom, and what is adjusted for, over all samples of the cohort."""

    tested: Term = field(compare=False)
    """The groups, the trend or the interaction. The first level is the reference."""
    covariates: tuple[Term, ...] = field(default=(), compare=False)
    permutes: bool = field(default=False, compare=False)
    """Whether some test of many samples is known to need the pairs of its samples."""
    identity: str = field(default_factory=lambda: uuid.uuid4().hex)
    """The key of a worker's caches, since each task brings its own copy of the design."""
    compares: bool = True
    """False for the paper's test of one sample."""
    cells: Term | None = field(default=None, compare=False)
    """The groups of an interaction or a contrast. A code beyond the levels is in none of them."""
    unit: Term | None = field(default=None, compare=False)
    """The number of each sample's unit, counted in the order in which the units first appear."""
    related: bool = False
    """Whether some test has several samples of one unit."""
    contrast: str = ""
    """The label of the contrast that this design tests, such as "b vs a"."""

    @property
    def groups(self) -> Term:
        """The groups that a test must have and that its results count, or else the trend."""
        return self.cells or self.tested

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms of which a sample must have a value."""
        given = [self.tested, *self.covariates] if self.compares else []
        return (*(part for term in given for part in term.parts), *filter(None, [self.unit]))

    @cached_property
    def complete(self) -> Array:
        """Whether each sample of the cohort has a value of every term. It is empty without any."""
        values = [term.values for term in self.terms] or [np.zeros(0)]
        return np.asarray(~np.isnan(values).any(axis=0))

    @cached_property
    def _unit_sizes(self) -> Array:
        assert self.unit is not None
        return np.bincount(self.unit.values[~np.isnan(self.unit.values)].astype(int))

    @property
    def n_units(self) -> int:
        """The units of the whole cohort."""
        return len(self._unit_sizes)

    @property
    def largest_unit(self) -> int:
        """The most samples that one unit has."""
        return int(self._unit_sizes.max())

    @property
    def widths(self) -> tuple[int, int]:
        """The most columns that Z and g can have: q and k."""
        if not self.compares:
            return 0, 1
        return 1 + sum(term.width for term in self.covariates), max(self.tested.width, 1)

    def on(self, rows: Array, omitted: Array | None = None) -> "DesignMatrices":
        """Return the matrices for the samples at ``rows`` of the cohort, less
        the ``omitted`` ones.
        """
        used = self.complete[rows] if len(self.complete) else np.ones(len(rows), bool)
        if omitted is not None:
            used[omitted] = False
        return _matrices(self, rows.astype(np.int64, copy=False).tobytes(), used.tobytes())


ONE_SAMPLE = Design(Term("", np.zeros(0)), identity="one sample", compares=False)
"""The design of the paper's test: Z has no column, not even an intercept, and g is all ones."""


class Flaw(Enum):
    """Why the samples at hand cannot answer the question."""

    ONE_VALUE = auto()
    LOST_GROUP = auto()
    GROUP_OF_ONE = auto()
    TOO_FEW = auto()
    CONFOUNDED = auto()
    ONE_UNIT = auto()
    TOO_FEW_UNITS = auto()


@lru_cache(maxsize=64)
def _matrices(design: Design, rows: bytes, used: bytes) -> "DesignMatrices":
    return DesignMatrices(design, np.frombuffer(rows, np.int64), np.frombuffer(used, bool))


class DesignMatrices:
    """The matrices Z and g of a design, on the n samples of one test that count.

    A sample that the covariates fit exactly, such as the only one of its batch, has no residual and
    is left out.
    """

    def __init__(self, design: Design, rows: Array, used: Array) -> None:
        self.design, self.rows, self.given = design, rows, np.flatnonzero(used)
        basis = _basis(design, rows[self.given])
        self.places: Array = self.given[np.einsum("iq,iq->i", basis, basis) < 1 - 1e-9]
        """The n samples that count, as positions among the rows."""
        self.positions = rows[self.places]
        """Their places in the cohort."""
        if len(self.places) < len(self.given):
            basis = _basis(design, self.positions)
        # With many samples, NumPy's loops are faster along them than along the few columns.
        self.basis = np.asfortranarray(basis) if len(basis) > MANY_SAMPLES else basis
        """Z with orthonormal columns, (n, q)."""
        self.unused = np.delete(np.arange(len(rows)), self.places)
        """The rows that do not count."""

    def __len__(self) -> int:
        return len(self.places)

    @cached_property
    def tested(self) -> Array:
        """The tested columns g, (n, k)."""
        if not self.design.compares:
            return np.ones((len(self), 1))
        return self.design.tested.columns(self.positions)

    @cached_property
    def columns(self) -> Array:
        """Z and g side by side, (n, q + k)."""
        return np.hstack([self.basis, self.tested])

    @cached_property
    def members(self) -> Array:
        """1 for each sample's own group, (n, groups). A trend has all samples in one group."""
        groups = self.design.groups
        if not self.design.compares:
            return self.tested
        codes = groups.values[self.positions] * (groups.levels is not None)
        present = np.unique(codes[codes < len(groups.levels or "1")])
        members: Array = (codes[:, None] == present).astype(float)
        return members

    @cached_property
    def units(self) -> Units | None:
        """The units of the samples, or None if the samples are independent."""
        unit = self.design.unit if self.design.related else None
        return None if unit is None else Units(unit.values[self.positions])

    @property
    def related(self) -> Units:
        """The same, for a design that is known to have units."""
        assert self.units is not None
        return self.units

    @property
    def n_independent(self) -> int:
        """The number of units, or else of samples."""
        return len(self if self.units is None else self.units)

    @cached_property
    def spans(self) -> Spans:
        """What Z and g span within each unit."""
        return Spans(self.related, np.hstack([self.basis, self.contrasts]))

    @cached_property
    def between(self) -> "DesignMatrices | None":
        """The design with a row for each unit, or None unless g is constant within units.

        A covariate that varies within units stays only if it varies more between them, as their
        means.
        """
        design, units, positions = self.design, self.units, self.positions
        if units is None or not design.compares:
            return None
        if (tested := design.tested.of_units(positions, units)) is None:
            return None
        covariates = []
        for term in design.covariates:
            if (constant := term.of_units(positions, units)) is not None:
                covariates.append(constant)
                continue
            for column in term.columns(positions).T:
                means = units.sum(column) / units.sizes
                if units.sizes @ means**2 > column @ column / 2:
                    covariates.append(Term(term.name, by_id(means, units)))
        cells = design.cells and design.cells.of_units(positions, units)
        own = Design(tested, tuple(covariates), cells=cells)
        return DesignMatrices(own, units.ids, np.ones(len(units), bool))

    def spread(self, values: Array | float, fill: float = np.nan) -> Array:
        """Return the values of the n samples on all rows, (rows,), with ``fill`` on the others."""
        whole = np.full(len(self.rows), fill, float)
        whole[self.places] = values
        return whole

    @cached_property
    def whole_basis(self) -> Array:
        """Z with a row for each of ``rows``, which is 0 for the samples that do not count."""
        if len(self.unused) == 0:
            return self.basis
        whole = np.zeros((len(self.rows), self.basis.shape[1]))
        whole[self.places] = self.basis
        return whole

    def remove_fit(self, x: Array, gaps: Array | None = None) -> Array:
        """Turn whole columns, (rows, p), into their residuals on Z, and return the coefficients,
        (q, p).

        A residual that is mere rounding becomes 0, since it would follow the design. So does that
        of each of the ``gaps``, (rows, p), where ``x`` must be 0.
        """
        x[self.unused] = 0.0
        fit: Array = self.whole_basis.T @ x
        if gaps is not None:
            step = max(1, 2**19 // max(len(fit), 1) ** 2)
            for some in (slice(at, at + step) for at in range(0, x.shape[1], step)):
                lost = gap_products(self.whole_basis, gaps[:, some])
                fit[:, some] = fit_around_gaps(fit[:, some], lost)
        subtract_fit(x, self.whole_basis, fit)
        if gaps is not None:
            x[gaps] = 0.0
        if len(self):
            noise = rounding_of(fit)
            doubt = np.flatnonzero(np.abs(x[self.places[0]]) <= noise)
            x[:, doubt[np.abs(x[:, doubt]).max(axis=0) <= noise[doubt]]] = 0.0
        return fit

    def counts(self, places: Array | None = None) -> dict[str, int]:
        """Return the size of each group that is present, the reference first."""
        values, levels = self.design.groups.values, self.design.groups.levels
        codes = values[self.rows[self.places if places is None else places]].astype(int)
        sizes = zip(levels or (), np.bincount(codes).tolist() if levels else (), strict=False)
        return {level: size for level, size in sizes if size}

    @cached_property
    def words(self) -> str:
        """The comparison in words, such as "b (6) against a (8)"."""
        if not self.design.compares:
            return ""
        tested, groups = self.design.tested, [f"{g} ({n})" for g, n in self.counts().items()]
        if tested.times is not None:
            words = f"interaction of {tested.name} and {tested.times.name}"
            return f"{words}: {', '.join(groups)}" if groups else words
        if tested.levels is None:
            return f"trend in {tested.name}"
        reference, *others = groups or [""]
        return f"{', '.join(others)} against {reference}" if others else reference

    @cached_property
    def flaw(self) -> Flaw | None:
        """Why these samples cannot answer the question, or None if they can."""
        if not self.design.compares:
            few = self.units is not None and len(self.units) < MIN_UNITS
            return Flaw.TOO_FEW_UNITS if few else None
        return self._flaw_of_samples() or self._flaw_of_units()

    def _flaw_of_samples(self) -> Flaw | None:
        design, given = self.design, self.rows[self.given]
        if any(len(np.unique(one.values[given])) < 2 for one in design.tested.parts):
            return Flaw.ONE_VALUE
        groups = self.counts(np.flatnonzero(design.complete[self.rows]))
        if design.groups.levels and len(groups) < 2:
            return Flaw.ONE_VALUE
        if len(self.counts(self.given)) < len(groups):
            return Flaw.LOST_GROUP
        if 1 in self.counts(self.given).values() or self._off_the_mode(self.given) == 1:
            return Flaw.GROUP_OF_ONE
        (n, q), k = self.basis.shape, design.tested.columns(given).shape[1]
        if n - q < k + 2:
            return Flaw.TOO_FEW
        if len(self.counts()) < len(groups) or self.contrasts.shape[1] < k:
            return Flaw.CONFOUNDED
        if 1 in self.counts().values() or self._off_the_mode(self.places) == 1:
            return Flaw.GROUP_OF_ONE
        # Σ(C∘centre(C)) is 0 where a shift cannot be told from the scatter of single samples.
        own = np.einsum("ik,ik->i", self.contrasts, self.contrasts)
        left = k - own @ own_terms(self.basis, own[:, None])[:, 0]
        return Flaw.TOO_FEW if left < _REPEATS else None

    def _flaw_of_units(self) -> Flaw | None:
        if self.units is None:
            return None
        if 1 in self.unit_counts and len(self.counts()):
            return Flaw.ONE_UNIT
        if self.between is not None and self.between.flaw is Flaw.CONFOUNDED:
            return Flaw.CONFOUNDED
        if len(self.units) < MIN_UNITS or (self.between is not None and self.between.flaw):
            return Flaw.TOO_FEW_UNITS
        # The same sum is 0 where a shift cannot be told from the scatter of single units.
        lost = self.spans.under(np.ones(len(self)), self.basis, self.contrasts).lost_share
        return Flaw.TOO_FEW_UNITS if self.contrasts.shape[1] - lost < _REPEATS else None

    @property
    def unit_counts(self) -> list[int]:
        """How many units have a sample in each group."""
        counts: list[int] = np.count_nonzero(self.related.sum(self.members), axis=0).tolist()
        return counts

    @cached_property
    def contrasts(self) -> Array:
        """An orthonormal basis, (n, k), of the unweighted residuals of g on Z."""
        return _span(self.tested, self.basis)

    def _off_the_mode(self, places: Array) -> int:
        """Return how many of these samples differ from the commonest row of the tested columns."""
        values = self.design.tested.values[self.rows[places]]
        if self.design.tested.times is not None:
            values = self.design.tested.columns(self.rows[places]).round(12)
        axis = 0 if values.ndim == 2 else None
        return len(values) - int(np.unique(values, return_counts=True, axis=axis)[1].max(initial=0))

    def permutes(self, calibration: str) -> bool:
        """Return whether the p-value comes from relabelling, and not from sign flips.

        Related samples are relabelled in whole units, which needs a g that is constant in each.
        """
        if self.units is not None:
            return self.between is not None and self.between.permutes(calibration)
        return calibration == "permutation" or (calibration == "auto" and self._is_small)

    @cached_property
    def _is_small(self) -> bool:
        """Whether a group is too small for sign flips.

        A trend counts as two groups: its commonest value and the rest, or its two halves. A level
        of a covariate in which all samples have one g tells nothing of g, and does not count.
        """
        telling = np.ones(len(self), bool)
        for term in self.design.covariates if self.design.tested.is_category else ():
            if term.is_category:
                levels = Units(term.values[self.positions])
                telling &= (np.count_nonzero(levels.sum(self.members), axis=1) > 1)[levels.codes]
        sizes = [*self.counts(self.places[telling] if telling.any() else None).values()]
        if any(one.levels is None for one in self.design.tested.parts):
            sizes += [self._off_the_mode(self.places), len(self) // 2]
        return min(sizes) < SMALL_GROUP

    @cached_property
    def _cells(self) -> Units:
        """The combinations of the categorical covariates."""
        codes = [t.values[self.positions] for t in self.design.covariates if t.is_category]
        numbers = np.unique([np.zeros(len(self)), *codes], axis=1, return_inverse=True)[1]
        return Units(numbers.ravel())

    @cached_property
    def _is_pinned(self) -> bool:
        """Whether the categorical covariates fix g, as the main effects do their interaction."""
        return all(map(self._cells.is_constant, self.tested.T))

    @property
    def strata(self) -> Array:
        """The number of the stratum within which each sample's label may move, (n,)."""
        return self._cells.codes * (not self._is_pinned)

    @cached_property
    def labellings(self) -> Labellings:
        """The labellings within the levels of the categorical covariates.

        If a covariate is a number, the residuals of g on Z are dealt in the place of g. Where no
        label could move within those levels, they are dealt among all samples.
        """
        others = (t.columns(self.positions) for t in self.design.covariates if not t.is_category)
        adjusted = self._is_pinned or any(column.any() for column in others)
        values = self.tested - self.basis @ (self.basis.T @ self.tested) * adjusted
        return Labellings(values, self.strata, self.design.tested.is_category and not adjusted)

    def smallest_pvalue(self, calibration: str) -> float:
        """Return the share of the labellings that equal the observed one.

        It is 0 where the p-value comes from a continuous law. Where g varies within units, it is
        the share of the units' sign patterns.
        """
        if calibration in ("normal", "rotation"):
            return 0.0
        if self.between is not None:
            return self.between.smallest_pvalue(calibration)
        if self.units is not None:
            sizes = self.units.sum(self.contrasts**2).sum(axis=1)
            return float(2.0 ** (1 - np.count_nonzero(sizes > _ROUNDING)))
        share = self._plain_share
        return max(share, self.labellings.equal_share) if self.permutes(calibration) else share

    @cached_property
    def _plain_share(self) -> float:
        grouped = self.design.tested.is_category
        return Labellings(self.tested, np.zeros(len(self), int), grouped).equal_share


def subtract_fit(x: Array, basis: Array, fit: Array) -> None:
    """Subtract basis @ fit from x, (rows, p), in panels that follow its layout and
    stay in cache.
    """
    if x.strides[0] < x.strides[1]:
        x, basis, fit = x.T, fit.T, basis.T
    step = max(8, 2**15 // x.shape[1])
    for start in range(0, len(x), step):
        x[start : start + step] -= basis[start : start + step] @ fit


def gap_products(basis: Array, gaps: Array) -> Array:
    """Return ZᵀZ over each column's ``gaps``, (q, q, p). Those of blocks of rows add up."""
    return weighted_grams(basis, gaps.astype(np.float64))


def fit_around_gaps(plain: Array, lost: Array) -> Array:
    """Return each column's coefficients on its own rows, (q, p), from ZᵀX and `gap_products`."""
    turns = orthonormalisers(np.eye(len(plain))[:, :, None] - lost, floor=1e-10)
    fit: Array = np.einsum("abf,bf->af", turns, np.einsum("abf,af->bf", turns, plain))
    return fit


def rounding_of(fit: Array) -> Array:
    """Return the size, (p,), up to which a residual from each column's ``fit``, (q, p), is
    rounding.
    """
    noise: Array = _ROUNDING * np.abs(fit).sum(axis=0)
    return noise


def _basis(design: Design, positions: Array) -> Array:
    """Return an orthonormal basis, (n, q), of the intercept and the covariates."""
    n, covariates = len(positions), design.covariates
    if not design.compares:
        return np.zeros((n, 0))
    mean = np.full((n, min(n, 1)), max(n, 1) ** -0.5)
    columns = np.hstack([np.zeros((n, 0)), *(term.columns(positions) for term in covariates)])
    return np.hstack([mean, _span(columns, mean)])


def _span(columns: Array, basis: Array) -> Array:
    """Return an orthonormal basis of what ``columns``, (n, columns), add to ``basis``, (n, q)."""
    columns = columns[:, columns.any(axis=0)]
    columns = columns / np.abs(columns).max(axis=0, initial=0.0)
    columns /= np.linalg.norm(columns, axis=0)
    axes, sizes, _ = np.linalg.svd(columns - basis @ (basis.T @ columns), full_matrices=False)
    axes = axes[:, sizes > _REPEATS]
    span: Array = np.linalg.qr(axes - basis @ (basis.T @ axes))[0]
    return span
