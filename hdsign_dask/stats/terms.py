"""A term of a design, which is a number, a category or an interaction, and its columns."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hdsign_dask.stats import Array
from hdsign_dask.stats.units import Units


@dataclass(frozen=True, eq=False)
class Term:
    """One value for each sample of the cohort: a number, or the code of one of ``levels``."""

    name: str
    values: Array
    """The value of each sample of the cohort, or NaN where it is missing."""
    levels: tuple[str, ...] | None = None
    times: "Term | None" = None
    """For an interaction, the term whose columns multiply those of this one."""
    per: str | None = None
    """For a number, what one step of it is called, such as "day"."""
    days_a_year: float | None = None
    """For dates, which count days from 1970, the length of a year in their calendar."""

    @property
    def parts(self) -> tuple["Term", ...]:
        """The term itself, or the two main effects of an interaction."""
        return (self,) if self.times is None else (replace(self, times=None), self.times)

    @property
    def is_category(self) -> bool:
        """Whether the term puts each sample in one of some groups, and does nothing else."""
        return self.levels is not None and self.times is None

    @property
    def width(self) -> int:
        """The most columns that the term can have."""
        return math.prod(1 if one.levels is None else len(one.levels) - 1 for one in self.parts)

    def columns(self, positions: Array) -> Array:
        """Return the centred columns, (n, columns), for the samples at ``positions``.

        A category has a column for each level that is present but the first.
        """
        values = self.values[positions, None]
        if self.levels is not None:
            values = (values == np.unique(values)[1:]).astype(float)
        if self.times is not None:
            # Measured from their least values, numbers such as dates keep their digits.
            own, other = (
                one - one.min(axis=0, initial=np.inf)
                for one in (values, self.times.columns(positions))
            )
            values = np.hstack([own[:, :0], *(own * column[:, None] for column in other.T)])
        values = values - values[:1]  # A constant becomes exactly 0.
        centred: Array = values - values.sum(axis=0) / max(len(values), 1)
        return centred

    def of_units(self, positions: Array, units: Units) -> "Term | None":
        """Return the term with a value for each unit, or None if it varies within some."""
        values = self.values[positions]
        times = self.times and self.times.of_units(positions, units)
        if not units.is_constant(values) or (times is None) != (self.times is None):
            return None
        return Term(self.name, by_id(values[units.firsts], units), self.levels, times)


def by_id(values: Array, units: Units) -> Array:
    """Return one value for each of a test's units, (m,), at the units' numbers in the cohort."""
    table = np.full(units.ids.max(initial=-1) + 1, np.nan)
    table[units.ids] = values
    return table
