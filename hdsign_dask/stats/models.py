"""The models, and which of them serves a design."""

import numpy as np

from hdsign_dask.stats import Array, comparison, one_sample, with_units
from hdsign_dask.stats.model import Model
from hdsign_dask.stats.one_sample import leave_two_out
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.rotation import with_rotations


def model_of(options: Options) -> Model:
    """Return the model for the design of ``options``."""
    if options.design.related and not options.radii_only:
        return with_units.COMPARISON if options.design.compares else with_units.ONE_SAMPLE
    usual = comparison.MODEL if options.design.compares else one_sample.MODEL
    return with_rotations(usual) if options.rotates else usual


def min_samples(options: Options) -> int:
    """Return the fewest samples that a test with these options needs."""
    return leave_two_out.MIN_SAMPLES if options.fits_pairs else model_of(options).min_samples


def is_wide(n: int, sizes: Array, options: Options) -> Array:
    """Return whether each subset of these ``sizes`` takes the n × n form and not the p × p one.

    Shape alone decides, so that chunks and workers cannot change a p-value.
    """
    if options.fits_pairs:
        return np.ones(len(sizes), bool)
    return ~model_of(options).suits_moments(options, int(n), sizes)
