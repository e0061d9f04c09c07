"""Draw the power curves of the paper's scenarios."""

from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

from hdsign_dask.errors import one_of
from hdsign_dask.io.files.publish import check_target, published

_CREATOR = "hdsign study"
_TITLES = {
    "I": "normal",
    "II": "t, 3 df",
    "III": "t, 4 df",
    "IV": "MN(0.2, 10)",
    "V": "MN(0.8, 10)",
    "VI": "t components",
    "VII": "mixture components",
}


def check(path: Path, overwrite: bool) -> Path:
    """Return the path to draw at. An earlier drawing is replaced; any other file needs
    ``overwrite``.
    """
    one_of("ending of a plot", path.suffix.lower(), (".png", ".svg", ".pdf"))
    ours = path.is_file() and _CREATOR.encode() in path.read_bytes()
    return check_target(path, overwrite or ours, Path.is_file)


def draw(curves: xr.Dataset, target: Path) -> None:
    """Draw a panel for each scenario, at the middle one of the numbers of features."""
    curves = curves.isel(n_features=curves.sizes["n_features"] // 2)
    figure = Figure((12, 6), layout="constrained")
    count = curves.sizes["scenario"]
    for at, name in enumerate(curves["scenario"].values):
        axes = figure.add_subplot(-(-count // 4), min(count, 4), at + 1)
        for at_weight, weight in enumerate(curves["weight"].values):
            own = curves.sel(scenario=name, weight=weight)
            line, colour = (own["signal"], own["simulated"], "o-"), f"C{at_weight}"
            axes.plot(*line, color=colour, markersize=3, label=weight)
            axes.plot(own["signal"], own["predicted"], ":", color=colour)
        axes.set(
            title=f"{name}: {_TITLES[name]}",
            xlabel="signal, as a multiple of the paper's",
            ylabel="power, %",
            ylim=(0, 102),
        )
    figure.axes[0].legend(title="weight")
    figure.suptitle(
        f"Dense shift, n = 40, p = {curves['n_features'].item()}: simulated (solid) and "
        "asymptotic (dotted)"
    )
    with published(target) as draft:
        figure.savefig(
            draft, format=target.suffix[1:].lower(), dpi=110, metadata={"Creator": _CREATOR}
        )
