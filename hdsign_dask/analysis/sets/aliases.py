"""The names by which sets know the features, where those are not their own labels."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdsign_dask.analysis.cohort import Cohort
from hdsign_dask.engine.planning.problem import Subsets
from hdsign_dask.io.labels import SEVERAL, as_text, coords_along, several_names, without_version
from hdsign_dask.stats import Array


@dataclass(frozen=True)
class Aliases:
    names: pd.Index
    """The distinct names."""
    features: Subsets
    """The features that have each of the names."""

    @staticmethod
    def of(cohort: Cohort, match_on: Any, ignore_version: bool, ignore_case: bool) -> "Aliases":
        """Return the names in a coordinate. A value that lists several is known by each."""
        name = cohort.feature_dims[0] if match_on is None else match_on
        texts = pd.Series(cohort.coordinate(name, cohort.feature_dims, "match_on").ravel()).dropna()
        texts = texts.map(as_text).astype(object).str.strip()
        texts = pd.concat([several_names(texts), texts[texts.str.contains(SEVERAL)]])
        codes, names = pd.factorize(respelled(texts, ignore_version, ignore_case))
        members = texts.index.to_numpy()[np.argsort(codes, kind="stable")]
        return Aliases(pd.Index(names, dtype=object), Subsets.of_sizes(np.bincount(codes), members))

    def names_of_features(self, members: Array, found: Array, count: int) -> Array:
        """Return each feature's names among the ``members``, ``found`` among these names."""
        names = np.full(count, "", object)
        for member, at in zip(members[found >= 0], found[found >= 0].tolist(), strict=True):
            own = np.unique(self.features[at])
            names[own] += np.where(names[own] == "", "", "/").astype(object) + as_text(member)
        return names

    def expand(self, named: Subsets) -> Subsets:
        """Return, for each set of names, the set of all the features that have those names."""
        sizes = self.features.sizes[named.members]
        offsets = np.repeat(self.features.starts[named.members] - np.cumsum(sizes) + sizes, sizes)
        members = self.features.members[offsets + np.arange(len(offsets))]
        span = int(self.features.members.max()) + 1
        owners = np.repeat(np.repeat(np.arange(len(named)), named.sizes), sizes)
        keys = np.unique(owners * span + members)
        return Subsets.of_sizes(np.bincount(keys // span, minlength=len(named)), keys % span)


def respelled(texts: Any, ignore_version: bool, ignore_case: bool) -> Array:
    series = pd.Series(np.asarray(texts), dtype=object).map(as_text).astype(object)
    series = without_version(series) if ignore_version else series
    return np.asarray(series.str.casefold() if ignore_case else series, object)


def better_ways(members: Array, cohort: Cohort, matched: int) -> str:
    """Return a hint about a coordinate, with or without versions, that would match far more
    members.
    """
    best, words = max(2 * matched, matched + 0.1 * len(members)), ""
    for name, coord in coords_along(cohort.x, cohort.feature_dims).items():
        measured = coord.dtype.kind in "iuf" and not re.search("id|entrez|gene", str(name), re.I)
        if measured or coord.dtype.kind == "M":
            continue
        own = cohort.feature_dims == (name,)
        for bare in (False, True):
            names = Aliases.of(cohort, None if own else name, bare, False).names
            count = int(pd.Index(respelled(members, bare, False)).isin(names).sum())
            if count > best:
                ways = [f"on {name!r} (match_on, --match-on {name})"] * (not own)
                ways += ["without versions (ignore_version, --ignore-version)"] * bare
                how = " and ".join(ways) or "on the labels"
                best, words = count, f" Matching {how} would match {count:,}."
    return words
