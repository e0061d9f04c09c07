"""Rows and columns of a matrix that are not measurements."""

import re
from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hdsign_dask.errors import listing, warn
from hdsign_dask.stats import Array

_DEFINED = {
    r"(__)?(no_feature|too_low_aQual|not_aligned|alignment_not_unique)|__ambiguous": "counters",
    r"N_(unmapped|multimapping|noFeature|ambiguous)": "counters",
    r"[EG](WEIGHT|ORDER)": "weights or orders",
    r"(?i)(.*[._ -])?detection[._ -]?p[._ -]?val(ue)?([._ -].*)?": "detection p-values",
    r"((Max|Plate) )?LOD|Missing Data freq\.|Normalization": "notes on the assays",
}
"""The labels that HTSeq, STAR, Cluster, Illumina and Olink give to what is not data."""

_SUMMARY = re.compile(
    r"((grand|row|column) ?)?(total|sum|mean|average|avg|median|sd|std|stdev|variance)s?"
    r"|basemean|log2?(fc|foldchange)|p.?value|padj|fdr",
    re.I,
)
_AT_AN_END = 10


def is_defined(label: str) -> bool:
    """Return whether a known format defines this label as something other than a measurement."""
    return any(re.fullmatch(pattern, label) for pattern in _DEFINED)


def measured(labels: Array, source: object, wanted: Collection[Any] = ()) -> Array:
    """Return the places of the labels, less those that a known format defines as something else.

    Those that are ``wanted``, as by a cohort that has them already, stay.
    """
    kept = np.ones(len(labels), bool)
    if labels.dtype.kind == "O":
        texts = pa.array(labels, pa.string())
        for pattern, what in _DEFINED.items():
            found = pc.match_substring_regex(texts, f"^(?:{pattern})$").to_numpy(
                zero_copy_only=False
            )
            found[found] = [label not in wanted for label in labels[found]]
            if found.any() and not found.all():
                warn(f"{source}: set aside {listing(labels[found])}, which are {what}.")
                kept &= ~found
    return np.flatnonzero(kept)


def name_odd_ones(labels: Array, source: object, role: str, alike: bool = False) -> None:
    """Warn of labels at an end that are named like a summary, or unlike the rest if those are
    ``alike``.
    """
    ends = list(dict.fromkeys(map(str, [*labels[:_AT_AN_END], *labels[-_AT_AN_END:]])))
    odd = [label for label in ends if _SUMMARY.fullmatch(label)]
    if alike and len(labels) >= 6:
        ((stem, count),) = Counter(map(_stem, labels)).most_common(1)
        unlike = [label for label in ends if _stem(label) != stem and not re.search(r"\d", label)]
        odd += unlike if count >= 0.75 * len(labels) else []
    if odd and len(set(odd)) < len(labels):
        warn(
            f"{source}: {listing(dict.fromkeys(odd))} is read as a {role}, but does not look like "
            "the others. If it is a sum or an annotation, delete it, or name a column with "
            "--annotation."
        )


def _stem(label: object) -> str:
    return re.sub(r"\d+", "", str(label))
