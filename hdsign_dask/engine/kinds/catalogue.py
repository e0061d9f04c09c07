"""Which kind of test the options ask for."""

from hdsign_dask.engine.kinds.comparison import COMPARISON
from hdsign_dask.engine.kinds.kind import Kind
from hdsign_dask.engine.kinds.leave_two_out import LEAVE_TWO_OUT
from hdsign_dask.engine.kinds.one_sample import ONE_SAMPLE
from hdsign_dask.stats.options import Options


def kind_of(options: Options) -> Kind:
    if options.design is not None:
        return COMPARISON
    return LEAVE_TWO_OUT if options.scale == "leave_two_out" else ONE_SAMPLE
