"""`hdsign study`"""

from pathlib import Path
from typing import Annotated, Any

import xarray as xr
from typer import Option

from hdsign_dask.cli import flags
from hdsign_dask.cli.terminal import note, print_json, print_table
from hdsign_dask.pipeline.options import listed

_PAPER_NAMES = {"mean": "CQ", "sign": "SS", "optimal": "OS"}


def command(
    compute: flags.Computing,
    runs: Annotated[int, Option(help="Simulated cohorts for each cell.")] = 2500,
    rng: Annotated[int, Option(help="The seed.")] = 0,
    scenario: Annotated[
        list[str] | None, Option(help="I to VII; repeat for several. By default all.")
    ] = None,
    n_features: Annotated[
        list[int] | None, Option(help="200, 400 or 800; repeat for several. By default all.")
    ] = None,
    plot: Annotated[
        Path, Option(help="Where to draw the power curves: .png, .svg or .pdf.")
    ] = Path("power-curves.png"),
    overwrite: flags.Overwrite = False,
    json: flags.Json = False,
) -> None:
    """Repeat the paper's simulation, and print its tables beside the published values."""
    from hdsign_dask.analysis import study
    from hdsign_dask.analysis.report import power_curves
    from hdsign_dask.cli.session import computing
    from hdsign_dask.stats.theory.scenarios import SCENARIOS

    target = power_curves.check(plot, overwrite)
    with computing(compute, "Simulating"):
        table, curves = study.power_tables(
            runs, rng, listed(scenario or list(SCENARIOS)), n_features or (200, 400, 800)
        )
    power_curves.draw(curves, target)
    note(f"Drew the power curves in {plot}.")
    efficiencies = study.efficiency_table()
    if json:
        frames = [part.to_dataframe().reset_index() for part in (efficiencies, table)]
        print_json([{"table": n + 1} | row for n in (0, 1) for row in frames[n].to_dict("records")])
        return
    print("Table 1. Asymptotic relative efficiency: computed (published)")
    print_table(_rows(efficiencies, "computed", ["population"], 2))
    print("The paper's MN(0.2, 3) column is a misprint; its own formulas give the computed values.")
    print(f"\nTable 2. Per cent rejected at 5%, n = 40, {runs:,} runs: simulated (published)")
    renamed = table.assign_coords(weight=list(_PAPER_NAMES.values()))
    print_table(_rows(renamed, "simulated", ["n_features", "scenario"], 1))
    _summarise(table)


def _rows(table: xr.Dataset, ours: str, keys: list[str], digits: int) -> list[dict[str, Any]]:
    rows: dict[Any, dict[str, Any]] = {}
    for labels, cell in table.to_dataframe(table[ours].dims).iterrows():
        row = rows.setdefault(labels[: len(keys)], dict(zip(keys, map(str, labels), strict=False)))
        row[" ".join(labels[len(keys) :])] = (
            f"{cell[ours]:.{digits}f} ({cell['published']:.{digits}f})"
        )
    return list(rows.values())


def _summarise(table: xr.Dataset) -> None:
    gaps = abs(table["simulated"] - table["published"]).to_series()
    largest = ", ".join(
        f"{gap:.1f} at {' '.join(map(str, where))}" for where, gap in gaps.nlargest(3).items()
    )
    print("CQ, SS and OS are the weights mean, sign and optimal.")
    print(
        f"Mean absolute difference over {len(gaps)} cells: {gaps.mean():.2f} points. Largest: "
        f"{largest}."
    )
    excess = (table["predicted"] - table["simulated"]).drop_sel(pattern="size")
    print(
        f"Predicted less simulated power: {float(excess.mean()):+.1f} points on average, from "
        f"{float(excess.min()):+.1f} to {float(excess.max()):+.1f}."
    )
