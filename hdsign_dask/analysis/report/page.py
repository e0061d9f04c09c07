"""A report: one HTML file that needs nothing else."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import xarray as xr

from hdsign_dask.analysis.report import hits
from hdsign_dask.analysis.report.pictures import pictures
from hdsign_dask.io.results import as_frame, jsonable

MOST_ROWS, MOST_CHANGES = 20_000, 100

_OPTIONS = (
    "alternative",
    "weight",
    "scale",
    "calibration",
    "mu",
    "nan_policy",
    "by",
    "contrasts",
    "unit",
    "rng",
    "precision",
    "adjust",
    "adjust_family",
)
_NUMBERS = ("mean_shift", "pvalue_adjusted", "pvalue", "r_squared")


@dataclass(frozen=True)
class Section:
    name: str
    result: xr.Dataset
    notes: dict[str, Any]
    changes: pd.DataFrame | None = None


def render(
    manifest: dict[str, Any], pairing: dict[str, str] | None, sections: list[Section]
) -> str:
    """Return the report's HTML.

    ``manifest`` is as in a run's folder; a command's has no ``run``.
    """
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hdsign_dask.analysis.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {
        "count": "{:,}".format,
        "pvalue": lambda p: "not tested" if np.isnan(p) else f"{p:.2g}",
    }
    template = environment.get_template("report.html")
    return template.render(
        manifest=manifest,
        pairing=pairing,
        sections=[_view(one, manifest["alpha"]) for one in sections],
    )


def _view(section: Section, alpha: float) -> dict[str, Any]:
    result, moves = section.result, section.changes
    rows = hits.table(result, alpha)
    changes = [] if moves is None else moves.groupby("change").head(MOST_CHANGES).to_dict("records")
    return {
        "name": section.name,
        "tests": int(rows["pvalue"].count()),
        "hits": int(rows["hit"].sum()),
        "directions": Counter(rows["direction"]),
        "moves": Counter([] if moves is None else moves["change"]),
        "deciding": hits.deciding_pvalue(result),
        "options": {name: result.attrs[name] for name in _OPTIONS if name in result.attrs},
        "design": result.attrs.get("design"),
        "remarks": hits.remarks(result, alpha),
        "match_rate": result.attrs.get("match_rate", 1.0),
        "statuses": Counter(rows["status"]).most_common(),
        "pictures": pictures(result, alpha, section.notes),
        "table": _table(rows.head(MOST_ROWS), result, section.notes["leading"]),
        "n_rows": len(rows),
        "changes": changes,
    }


def _table(rows: pd.DataFrame, result: xr.Dataset, leading: dict[str, Any]) -> dict[str, Any]:
    """Return the table as data for the page's script. A column that is empty is left out."""
    labels = as_frame(result).loc[rows.index]
    columns = [(dim, labels[dim]) for dim in hits.label_dims(result)]
    if len(set(rows.get("comparison", ())) - {""}) > 1:  # One for all rows stands above the table.
        columns.append(("comparison", rows["comparison"]))
    ends = zip(rows["mean_shift_low"], rows["mean_shift_high"], strict=True)
    shift, *others = (
        (name, rows[name].map("{:.3g}".format).astype(float)) for name in _NUMBERS if name in rows
    )
    columns += [
        ("direction", rows["direction"].replace("hit", "")),
        shift,
        ("95% interval", [f"{low:.2g} to {high:.2g}" * (low <= high) for low, high in ends]),
        *others,
        *((name, _leading(rows, name, leading)) for name in ("leading_up", "leading_down")),
        *((name, rows[name]) for name in ("n_features", "n_samples", "n_units") if name in rows),
        *((name, rows[name]) for name in ("best_weight", "best_alternative") if name in rows),
        ("note", rows["pvalue_method"].where(rows["status"] == "ok", rows["status"])),
    ]
    if unit := result.attrs.get("shift_unit"):
        columns = [
            (f"{name} {unit}" if name == "mean_shift" else name, one) for name, one in columns
        ]
    cells = [(name, list(map(jsonable, pd.Series(one).astype(object)))) for name, one in columns]
    names, values = zip(*(one for one in cells if set(one[1]) - {None, ""}), strict=True)
    return {"columns": names, "rows": list(zip(*values, rows["hit"].tolist(), strict=True))}


def _leading(rows: pd.DataFrame, name: str, leading: dict[str, Any]) -> list[str]:
    if name in rows:
        return [text.replace(";", ", ") for text in rows.get(f"{name}_names", rows[name])]
    wanted = name == "leading_up"
    return [
        ", ".join(
            label for label, share, up in leading.get(str(row), ()) if share > 0 and up == wanted
        )
        for row in rows.index
    ]
