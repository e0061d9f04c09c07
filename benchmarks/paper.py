"""The paper's Table 2, against its published and its predicted values."""

from benchmarks.harness import verdict
from hdsign_dask.analysis.study import power_tables


def tables():
    table, _ = power_tables(runs=2500, rng=0)
    gaps = (table.simulated - table.published).to_series()
    verdict(
        f"mean absolute difference of {len(gaps)} cells",
        gaps.abs().mean(),
        most=2.2,
        unit=" points",
    )
    print(
        f"{(gaps.abs() > 4).sum()} differ by over 4. The largest:\n"
        f"{gaps[gaps.abs().nlargest(5).index].round(1)}"
    )
    power = table.drop_sel(pattern="size")
    leaders = power.simulated.sel(scenario=["II", "III", "IV", "V"]).idxmax("weight")
    verdict(
        "cells of II to V in which the optimal weight leads",
        int((leaders == "optimal").sum()),
        least=leaders.size,
    )
    print(
        power[["simulated", "predicted"]]
        .mean(["n_features", "pattern"])
        .to_dataframe()
        .unstack("weight")
        .round(0)
    )
