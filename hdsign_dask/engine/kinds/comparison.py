"""The test of a design with groups, a trend or covariates, on every route."""

from functools import partial

import numpy as np

from hdsign_dask.engine.kinds import comparison_columns, comparison_rows, kind
from hdsign_dask.engine.kinds import comparison_weights as weighing
from hdsign_dask.engine.kinds.grams import finish_grams, gram
from hdsign_dask.engine.kinds.kind import Cost, flip_bytes
from hdsign_dask.stats import Array
from hdsign_dask.stats.comparison.gram import from_grams
from hdsign_dask.stats.diagonal import ByRows
from hdsign_dask.stats.options import Options


def _wide_cost(options: Options, n: int, sizes: Array, copies: int) -> Cost:
    matrix = np.full(len(sizes), 8.0 * n * n)
    # U and the pair matrix of each weight, and what E needs besides.
    matrices = 5 + 2 * len(options.weights)
    return Cost(matrix * copies, matrices * matrix + flip_bytes(options))


COMPARISON = kind.Kind(
    kind.Wide(gram, partial(finish_grams, from_grams), _wide_cost),
    ByRows.start,
    comparison_rows.TALL,
    comparison_columns.TILED,
    weighing.weigh,
    weighing.numbers,
    weighing.reads,
    weighing.of_grams,
    min_samples=4,
)
