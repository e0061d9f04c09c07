"""Labels with several names, row numbers, regions, and windows along one of several dims."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import hdsign_dask as hd
from tests.helpers import assert_same, heavy, read_json

X = heavy(10, 6) + np.array([1.5, -1.2, 0, 0, 0, 0])


def cohort(**coords):
    return xr.DataArray(X, {k: ("feature", v) for k, v in coords.items()}, ("sample", "feature"))


@pytest.mark.parametrize("mark", [";", " /// ", "|"])
def test_several_names_are_parted_alike_wherever_they_are_used(mark):
    labels = [mark.join(names) for names in ("AP", "BA", "AA", "B", "C", "CQ")]
    sets = {"A": ["A"], "B": ["B"], "C": ["C"]}
    expected = hd.screen(X, {"A": [0, 1, 2], "B": [1, 3], "C": [4, 5]}, min_size=2)
    assert_same(hd.screen(cohort(feature=labels), sets, min_size=2), expected)
    assert_same(hd.screen(cohort(gene=labels), sets, match_on="gene", min_size=2), expected)
    by_label = hd.screen(cohort(gene=labels), "gene", min_size=1)
    if mark == "|":  # It parts the names of one thing, which is one set.
        assert sorted(by_label.set.values) == sorted(labels)
    else:
        assert_same(by_label.sel(set=list(sets)), expected)
    whole = hd.screen(cohort(feature=labels), {"it": [labels[0], "C"]}, min_size=1)
    assert whole.n_features.item() == 3


def test_leading_features_come_by_the_names_that_the_sets_use():
    x = cohort(feature=[*"uvwxyz"], gene=["OLD;UP", "DOWN", *"CDEF"])
    found = hd.screen(x, {"it": ["UP", "DOWN", *"CDE"]}, match_on="gene", leading=2)
    names = "leading_up", "leading_down", "leading_up_names", "leading_down_names"
    assert [found[name].item() for name in names] == ["u", "v", "UP", "DOWN"]
    assert tuple(found)[-2:] == names[2:]
    assert "leading_up_names" not in hd.screen(x, {"it": [*"uvwxy"]}, leading=2)


def test_row_numbers_beside_a_column_of_ids_are_named():
    x, sets = (
        cohort(feature=[*"123456"], symbol=[*"ABCDEF"], entrez_id=range(3, 9)),
        {"it": [*"34567"]},
    )
    with pytest.warns(hd.HdsignWarning, match="row numbers.*--match-on entrez_id"):
        hd.screen(x, sets, min_size=1)
    assert hd.screen(x, sets, match_on="entrez_id").n_matched.item() == 5


def test_regions_follow_the_specification_of_bed(hdsign):
    x = cohort(chr=["chr1", "1", "chr1", "chr2", "2", "chrMT"], pos=[1, 5, 11, 3, 4, 2])
    x.to_dataset(name="v").to_netcdf("x.nc")
    Path("tabs.bed").write_text(
        'browser hide all\ntrack name="a, b"\nchr1\t0\t10\tan island\nM\t1\t2\tan end\n'
    )
    Path("spaces.bed").write_text(
        "chr1  0 11 twice 0 + 0 11 255,0,0\n2 0 9 twice 0 + 0 9 0,0,255\n"
    )
    assert hd.screen(x, "tabs.bed", min_size=1).n_matched.to_series().to_dict() == {
        "an island": 2,
        "an end": 1,
    }
    flags = "screen", "x.nc", "--sets", "spaces.bed", "--min-size", 1, "--json"
    done = hdsign(*flags)
    assert "lie on several chromosomes" in done.err
    assert [row["n_matched"] for row in read_json(done.out)] == [5]
    assert [row["n_matched"] for row in read_json(hdsign(*flags, "--each-region").out)] == [3, 2]


@pytest.mark.parametrize("windows", [hd.Windows(2), hd.Windows(0.2, position="time")])
def test_windows_slide_along_one_of_several_dims(windows):
    values, time = (
        heavy(10, 18).reshape(10, 3, 6),
        np.float32(10.2 + 0.1 * np.arange(6)).astype(float),
    )
    x = xr.DataArray(values, {"time": time}, ("sample", "channel", "time"))
    found = hd.screen(x, windows, feature_dim=("channel", "time"))
    expected = [hd.sign_test(values[..., at : at + 2].reshape(10, 6)).z.item() for at in (0, 2, 4)]
    np.testing.assert_allclose(found.z, expected)
    with pytest.raises(hd.InputError, match="--position"):
        hd.screen(x.rename(time="depth"), hd.Windows(2), feature_dim=("channel", "depth"))
