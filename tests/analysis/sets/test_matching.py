import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hdsign_dask.analysis.cohort import Cohort
from hdsign_dask.analysis.sets import matching

TEXTS = st.text("ab1é漢", max_size=5)


@settings(max_examples=60)
@given(labels=st.lists(TEXTS, min_size=1, unique=True), sets=st.lists(st.lists(TEXTS)))
@pytest.mark.filterwarnings("ignore:Only")
def test_members_are_matched_as_by_a_dict_however_the_work_is_shared(labels, sets):
    sets = [labels[:1], *sets]
    cohort = Cohort.of(pd.DataFrame(np.zeros((3, len(labels))), columns=labels), None, None)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(matching, "_MEMBERS_A_TASK", 3)
        found = matching.match(sets, cohort, how=matching.Matching())
    for at, members in enumerate(sets):
        assert found.subsets[at].tolist() == [i for i, one in enumerate(labels) if one in members]
        assert found.n_listed[at] == len(set(members))
    everyone = set().union(*sets)
    assert found.rate == len(everyone & set(labels)) / len(everyone)
