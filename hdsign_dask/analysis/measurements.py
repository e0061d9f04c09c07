"""Warn where the values are not what the test assumes: counts, raw levels, or codes."""

import numpy as np

from hdsign_dask.errors import warn
from hdsign_dask.stats import Array
from hdsign_dask.stats.clues import Clues
from hdsign_dask.stats.options import Options

_ENOUGH_VALUES = 30  # Fewer may all be positive by chance.
_ONE_WAY = 0.85
"""The mean cosine between samples from which they are taken for raw levels."""

_OFTEN = 0.25
"""The share of the probed tests that must show a clue. An odd set does not speak for the data."""


def check_values(tested: Array, options: Options, paired: bool, about_zero: bool) -> bool:
    """Warn of what the records' clues show, and return whether the values seem to hold a code.

    They may be ``paired`` differences.
    """
    if np.sum(tested["n_samples"] * tested["n_features"]) < _ENOUGH_VALUES:
        return False
    clues = Clues(int(np.bitwise_or.reduce(tested["clues"])))
    probed = tested[tested["clues"] & Clues.PROBED > 0]
    often = Clues(sum(clue for clue in Clues if _is_often(probed["clues"] & clue > 0)))
    has_code = _check_codes(probed["code"], paired and Clues.JUMPS in often)
    # Counts span orders of magnitude too, and their remedy mends both.
    if not _check_counts(clues, often, paired) and options.scale == "none":
        _check_logarithms(often, paired)
    if about_zero and not paired:
        _check_levels(tested, clues)
    return has_code


def _is_often(shown: Array) -> bool:
    return bool(shown.any() and shown.mean() >= _OFTEN)


def _check_codes(codes: Array, has_jumps: bool) -> bool:
    values, counts = np.unique(codes[~np.isnan(codes)], return_counts=True)
    gaps = "and give nan_policy 'omit_values' (--nan-policy omit_values)"
    code = values[counts.argmax()] if len(values) else np.nan
    if has_code := _is_often(codes == code):
        warn(
            f"The value {code:g} is frequent and lies far from all others, so it looks like a code "
            f"for a missing value. If it is, make it one (--na-values={code:.7g}, or na_values of "
            f"import_cohort), {gaps}."
        )
    elif has_jumps:
        warn(
            "Some differences are far larger than all others, as where a code such as 0 or -999 "
            "stands for a missing value at one visit. If there is such a code, name it "
            f"(--na-values, or na_values of import_cohort), {gaps}."
        )
    return has_code or has_jumps


def _check_counts(clues: Clues, often: Clues, paired: bool) -> bool:
    """Warn of raw counts, and return whether there was cause to."""
    signed = Clues.NEGATIVE in clues and Clues.UNEVEN not in clues
    if Clues.LARGE in clues and Clues.FRACTION not in clues and (paired or not signed):
        sign = "The values are whole numbers, so they look like raw counts"
    elif Clues.PARTLY_WHOLE in often and (paired or Clues.SIGNED not in often):
        sign = (
            "Many values are whole numbers, so they look like raw counts with decimals, as from "
            "salmon or RSEM"
        )
    else:
        return False
    warn(
        f"{sign}. Then a difference in sequencing depth passes for a shift, and the largest "
        "features drown the rest. Use normalize_counts (--counts) first. If they are "
        "intensities, take logarithms instead (--transform log2)."
    )
    return True


def _check_logarithms(often: Clues, paired: bool) -> None:
    if Clues.LONG_TAIL in often:
        sign = "The values are positive and span orders of magnitude"
    elif paired and Clues.UNLIKE_SIZES in often:
        sign = "The features' differences span orders of magnitude"
    else:
        return
    warn(
        f"{sign}, so the largest features drown the rest. For intensities or TPM, take logarithms "
        "first (transform, or --transform log2). For counts use --counts, and for mixed units "
        "--scale diagonal."
    )


def _check_levels(tested: Array, clues: Clues) -> None:
    if Clues.BELOW_MU not in clues and (tested["statistic"] > 0).any():
        sign = "No value is negative"
    elif np.median(tested["mean_cosine"]) > _ONE_WAY and tested["n_features"].max() > 2:
        sign = "The samples all point one way"
    else:
        return
    warn(
        f"{sign} and mu is 0, so these look like raw levels, which differ from 0 trivially. "
        "You probably want differences from a baseline (paired_differences, or --subject, "
        "--visit and --baseline), or to compare groups (compare, or --compare)."
    )
