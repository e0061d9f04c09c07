"""Which test a set gets: the usual one, or that for gaps or for mostly equal samples."""

from collections.abc import Callable

from hdsign_dask.stats.comparison import gap_forms, gaps, radii
from hdsign_dask.stats.comparison.f_test import Form
from hdsign_dask.stats.comparison.gram import WholeGram
from hdsign_dask.stats.comparison.mostly_equal import MostlyEqual
from hdsign_dask.stats.comparison.statistic import refused
from hdsign_dask.stats.model import Samples, Step
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.pvalues.sign_flips import RESAMPLING_LIMIT
from hdsign_dask.stats.results import Results


def start(samples: Samples, form: Form = "samples") -> Step | None:
    """Return the first step of a set that needs a test of its own, or None for a usual one."""
    if (results := at_once(samples)) is not None:
        return results
    return gap_forms.start(samples, form) if gaps.has_gaps(samples) else None


def at_once(samples: Samples) -> Results | None:
    """Return the results that need no further read: of a flawed design, or of equal samples."""
    matrices = samples.matrices
    if matrices.flaw:
        return refused(matrices, samples.n_features, samples.options)
    if (mostly_equal := MostlyEqual.of(samples)) is None:
        return None
    results = mostly_equal.results(samples.n_features)
    records = results.records
    records["n_samples"], records["n_units"] = len(matrices), matrices.n_independent
    records["comparison"] = matrices.words
    return results


def gram_sweeps(options: Options) -> int:
    """Return the most sweeps that such a set takes after its Gram matrix."""
    return gap_forms.gram_steps(options) if options.has_gaps else 0


def start_large(samples: Samples, form: Form, then: Callable[[Samples, radii.Radii], Step]) -> Step:
    """Return the first step of a form for many samples, which goes on to ``then`` after the radii.

    A usual set that omissions leave with few samples ends in the n × n form.
    """
    if (special := start(samples, form)) is not None:
        return special
    few = len(samples.matrices) <= RESAMPLING_LIMIT
    return WholeGram(samples) if few else radii.by_products(samples, then)
