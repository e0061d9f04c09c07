"""Each warning comes where it is deserved and names its remedy. Sound data get none."""

from functools import partial

import numpy as np
import pytest

import hdsign_dask as hd
from tests.flawed import FLAWED, SOUND, warnings_of
from tests.helpers import stored


@pytest.mark.parametrize("name", FLAWED)
def test_a_flaw_gets_its_warning_and_no_other(name):
    make, remedy = FLAWED[name]
    runs = [warnings_of(make(np.random.default_rng(seed))) for seed in range(10)]
    assert sum(len(texts) == 1 and remedy in texts[0] for texts in runs) >= 8


@pytest.mark.parametrize("name", SOUND)
def test_sound_data_get_none(name):
    runs = [warnings_of(SOUND[name](np.random.default_rng(seed))) for seed in range(10)]
    assert sum(map(bool, runs)) <= 1


@pytest.mark.parametrize(
    "name", ["intensities", "0 for 20% of the values", "12 subjects with 3 samples"]
)
@pytest.mark.parametrize("test", [hd.sign_test, partial(hd.screen, sets=hd.Windows(20))])
def test_the_warnings_take_no_further_read(name, test):
    make, remedy = FLAWED[name]
    x = make(np.random.default_rng(0))
    array = stored(x.values, (len(x), 50))
    (text,) = warnings_of(x.copy(data=hd.analysis.cohort.as_labelled(array).data), test)
    assert remedy in text
    assert set(array.store.reads.values()) == {1}


def test_a_column_that_is_in_the_design_is_no_suspect():
    x = FLAWED["12 subjects with 3 samples"][0](np.random.default_rng(0))
    assert warnings_of(x, unit="who") == []
