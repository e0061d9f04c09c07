"""A run's report: one HTML file that needs nothing else."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import xarray as xr

from hdsign_dask.analysis.report import hits, plots
from hdsign_dask.io.results import as_frame, jsonable

MOST_ROWS, MOST_CHANGES = 20_000, 100

_OPTIONS = (
    "weight",
    "scale",
    "calibration",
    "mu",
    "nan_policy",
    "by",
    "rng",
    "precision",
    "adjust",
    "adjust_family",
)
_COLUMNS = (
    "n_samples",
    "n_features",
    "z",
    "pvalue",
    "pvalue_adjusted",
    "best_weight",
    "note",
    "leading features",
)


@dataclass(frozen=True)
class Section:
    summary: dict[str, Any]
    result: xr.Dataset
    notes: dict[str, Any]
    changes: pd.DataFrame | None
    alpha: float


def render(
    manifest: dict[str, Any], pairing: dict[str, str] | None, sections: list[Section]
) -> str:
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
        manifest=manifest, pairing=pairing, sections=[_view(one) for one in sections]
    )


def _view(section: Section) -> dict[str, Any]:
    result, radii = section.result, section.notes["radii"]
    frame, deciding = as_frame(result), hits.deciding_pvalue(result)
    is_hit = (frame[deciding] <= section.alpha).to_numpy()
    radii_of = hits.row_labels(result)[radii["row"]] if radii else ""
    moves = section.changes
    changes = [] if moves is None else moves.groupby("change").head(MOST_CHANGES).to_dict("records")
    return section.summary | {
        "deciding": deciding,
        "options": {name: result.attrs[name] for name in _OPTIONS if name in result.attrs},
        "design": result.attrs.get("design"),
        "match_rate": result.attrs.get("match_rate", 1.0),
        "statuses": Counter(frame["status"]).most_common(),
        "pictures": plots.pictures(result, is_hit, radii["values"] if radii else {}, radii_of),
        "table": _table(frame.assign(hit=is_hit), result, section.notes["leading"]),
        "n_rows": len(frame),
        "changes": changes,
    }


def _table(frame: pd.DataFrame, result: xr.Dataset, leading: dict[str, Any]) -> dict[str, Any]:
    """The rows with the smallest p-values, as data for the page's script."""
    frame = frame.sort_values(["hit", "pvalue", "z"], ascending=[False, True, False])
    frame = frame.head(MOST_ROWS)
    frame["leading features"] = [
        ", ".join(name for name, _ in leading.get(str(row), ())) for row in frame.index
    ]
    frame["note"] = frame["pvalue_method"].where(frame["status"] == "ok", frame["status"])
    # One comparison for all rows stands above the table. A dim may have that name too.
    varies = "comparison" in result.data_vars and len(set(frame["comparison"]) - {""}) > 1
    wanted = (*hits.label_dims(result), *["comparison"] * varies, *_COLUMNS)
    columns = [name for name in wanted if name in frame]
    for name in ("z", "pvalue", "pvalue_adjusted"):
        if name in frame:
            frame[name] = [float(f"{value:.3g}") for value in frame[name]]
    rows = frame[[*columns, "hit"]].astype(object).to_numpy().tolist()
    return {"columns": columns, "rows": [list(map(jsonable, row)) for row in rows]}
