"""Slips of the hand that leave a file readable are pointed out."""

import pytest

import hdsign_dask as hd


@pytest.mark.parametrize("twin", ["ALPHA", "al pha", "alpha.", "\uff41lpha"])
def test_a_set_that_is_spelled_in_two_ways(tmp_path, twin):
    rows = ["set,gene", *(f"alpha,G{at}" for at in range(5)), f"{twin},G5"]
    (path := tmp_path / "sets.csv").write_text("\n".join(rows), "utf-8")
    with pytest.warns(hd.HdsignWarning, match="differ only in"):
        assert {name: len(one) for name, one in hd.read_sets(path).items()} == {"alpha": 5, twin: 1}


@pytest.mark.parametrize(("who", "what"), [("sample", "marker"), ("mouse", "Gene ID")])
def test_the_columns_of_a_long_table_in_the_wrong_order(tmp_path, who, what):
    rows = [f"{who},{what},value", *(f"s{i},G{j},{i + j}.5" for i in range(3) for j in range(4))]
    (path := tmp_path / "long.csv").write_text("\n".join(rows))
    assert hd.open_cohort(
        hd.import_cohort(path, tmp_path / "a", long=[what, who, "value"])
    ).shape == (3, 4)
    with pytest.warns(hd.HdsignWarning, match="The order is --long FEATURE,SAMPLE,VALUE"):
        hd.import_cohort(path, tmp_path / "b", long=[who, what, "value"])
