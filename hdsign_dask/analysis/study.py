"""The paper's tables and power curves, simulated on Dask."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from hdsign_dask.engine.runtime.graph import Graph
from hdsign_dask.errors import InputError, one_of
from hdsign_dask.stats import Array
from hdsign_dask.stats.options import whole_number
from hdsign_dask.stats.theory import paper_tables, scenarios
from hdsign_dask.stats.theory.power import power, relative_efficiency
from hdsign_dask.stats.theory.scenarios import PATTERNS, SCENARIOS, WEIGHTS

SIGNALS = (0.0, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0)
"""Multiples of the paper's θᵀθ along a power curve."""

_RUNS_A_TASK = 50


def efficiency_table() -> xr.Dataset:
    """Return Table 1, ``computed`` and ``published``, by population and pair of weights."""
    populations, printed = zip(*paper_tables.TABLE_1, strict=True)
    computed = [
        [relative_efficiency(one, *pair) for pair in paper_tables.EFFICIENCY_PAIRS]
        for one in populations
    ]
    coords = {
        "population": [one.name for one in populations],
        "pair": ["/".join(p) for p in paper_tables.EFFICIENCY_PAIRS],
    }
    return xr.Dataset(
        {"computed": (tuple(coords), computed), "published": (tuple(coords), list(printed))}, coords
    )


def power_tables(
    runs: int,
    rng: int,
    chosen: Sequence[str] = SCENARIOS,
    n_features: Sequence[int] = (200, 400, 800),
) -> tuple[xr.Dataset, xr.Dataset]:
    """Return Table 2 and the dense power curves, ``simulated`` and ``predicted``, in per cent.

    The draws of an entry depend on ``rng`` and on that entry alone.
    """
    whole_number("runs", runs, least=1)
    whole_number("rng", rng, least=0)
    chosen = [one_of("scenario", name, SCENARIOS) for name in dict.fromkeys(chosen)]
    n_features = list(dict.fromkeys(n_features))
    if not set(n_features) <= set(paper_tables.TABLE_2):
        raise InputError("The paper has 200, 400 and 800 features; choose among those.")
    graph, totals, predicted = Graph(), [], []
    for p in n_features:
        for name in chosen:
            centres = [scenarios.centre(name, p, pattern) for pattern in PATTERNS]
            centres += [centres[1] * signal**0.5 for signal in SIGNALS]
            shared = graph.data(centres)
            tasks = [
                graph.add(
                    scenarios.rejections,
                    name,
                    shared,
                    min(_RUNS_A_TASK, runs - at),
                    (rng, p, SCENARIOS.index(name), at),
                )
                for at in range(0, runs, _RUNS_A_TASK)
            ]
            totals.append(graph.tree(tasks, _sum, fan_in=16))
            predicted.append(_predicted(name, centres))
    shape = len(n_features), len(chosen), -1, len(WEIGHTS)
    found = {
        "simulated": np.reshape(graph.compute(graph.add(_stack, *totals)), shape) * 100 / runs,
        "predicted": np.reshape(predicted, shape) * 100,
    }

    def labelled(dim: str, labels: Sequence[object], part: slice) -> xr.Dataset:
        coords = {
            "n_features": n_features,
            "scenario": chosen,
            dim: list(labels),
            "weight": list(WEIGHTS),
        }
        data = {name: (tuple(coords), values[:, :, part]) for name, values in found.items()}
        return xr.Dataset(data, coords, {"runs": runs, "rng": rng})

    table = labelled("pattern", PATTERNS, slice(len(PATTERNS)))
    printed = [
        [paper_tables.TABLE_2[p][SCENARIOS.index(name)] for name in chosen] for p in n_features
    ]
    table["published"] = table["simulated"].dims, np.reshape(printed, shape)
    return table, labelled("signal", SIGNALS, slice(len(PATTERNS), None))


def _predicted(scenario: str, centres: list[Array]) -> list[list[float]]:
    population, scale = scenarios.population(scenario, len(centres[0]))
    return [
        [power(population, scenarios.N_SAMPLES, shift=theta / scale, weight=w) for w in WEIGHTS]
        for theta in centres
    ]


def _sum(*counts: Array) -> Array:
    total: Array = np.sum(counts, axis=0)
    return total


def _stack(*counts: Array) -> Array:
    return np.stack(counts)
