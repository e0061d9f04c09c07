"""`hdsign power`"""

from dataclasses import dataclass
from typing import Annotated, Any

import typer

from hdsign_dask.cli import options
from hdsign_dask.cli.options import option
from hdsign_dask.cli.terminal import note, print_json, print_table
from hdsign_dask.errors import InputError, one_of


@dataclass
class FamilyOptions:
    family: Annotated[
        str | None,
        option("Population", "normal, t or mixture; by default what --df or --kappa implies."),
    ] = None
    df: Annotated[float | None, option("Population", "Degrees of freedom of the t law.")] = None
    kappa: Annotated[
        float | None, option("Population", "The share of spread-out samples in a mixture.")
    ] = None
    sigma: Annotated[
        float | None, option("Population", "How many times as spread out they are.")
    ] = None
    n_features: Annotated[int | None, option("Population", "The number of features.")] = None
    correlation: Annotated[float | None, option("Population", "Between neighbouring features.")] = (
        None
    )


def command(
    family: FamilyOptions,
    files: options.FileOptions,
    design: options.DesignOptions,
    compute: options.ComputeOptions,
    pilot: Annotated[
        str | None, typer.Argument(help="Pilot data, to use instead of a family.")
    ] = None,
    shift: Annotated[
        float | None,
        option(
            "Question", "The root mean square shift of a feature; for a pilot, by default its own."
        ),
    ] = None,
    n_samples: Annotated[
        int | None, option("Question", "Show the power with this many samples.")
    ] = None,
    power: Annotated[float, option("Question", "Show the samples needed for this power.")] = 0.8,
    alpha: Annotated[float, option("Question", "The level of the test.")] = 0.05,
    weight: Annotated[
        list[str] | None,
        option("Question", "Weights to compare; by default optimal, sign and mean."),
    ] = None,
    json: options.Json = False,
) -> None:
    """Which weight suits a cohort, and how many samples does it need?"""
    from hdsign_dask.analysis.pilot import pilot_of
    from hdsign_dask.cli import session

    if pilot is None:
        population = _population(family, needs_size=shift is not None)
    elif family != FamilyOptions():
        raise InputError("Give either pilot data or a family, not both.")
    else:
        with session.requested(pilot, files, design, options.MethodOptions(), compute) as request:
            population = pilot_of(request, compute.memory)
    shift = population.observed_shift if shift is None else shift
    if shift is None and n_samples is not None:
        raise InputError("Power depends on the size of the effect: give --shift and --n-features.")
    rows = [
        _row(population, name, shift, n_samples, power, alpha)
        for name in session.listed(weight or ["optimal", "sign", "mean"])
    ]
    note(
        f"Population: {population.name}. Figures are asymptotic, and optimistic for small or "
        "strongly correlated data."
    )
    if pilot is not None:
        note(
            f"Its {population.n_features:,} features act like "
            f"{1 / population.cosine_variance:,.0f} independent ones."
        )
    (print_json if json else print_table)(rows)


def _row(
    population: Any,
    weight: str,
    shift: float | None,
    n_samples: int | None,
    power: float,
    alpha: float,
) -> dict[str, Any]:
    from hdsign_dask.io.results import jsonable
    from hdsign_dask.stats.theory import power as theory

    row: dict[str, Any] = {"weight": weight}
    for other in ("mean", "optimal"):
        efficiency = theory.relative_efficiency(population, weight, other)
        row[f"efficiency_vs_{other}"] = jsonable(efficiency)
    if shift is None:
        return row
    asked: dict[str, Any] = {"shift": shift, "weight": weight, "alpha": alpha}
    possible = shift != 0 and population.efficacy(weight) > 0
    row["shift"] = shift
    row["samples_needed"] = theory.sample_size(population, power, **asked) if possible else None
    if n_samples is not None:
        row["power"] = theory.power(population, n_samples, **asked)
    return row


def _population(given: FamilyOptions, needs_size: bool) -> Any:
    from hdsign_dask.stats.theory.power import Population

    wanted = {"normal": (), "t": ("df",), "mixture": ("kappa", "sigma")}
    named = tuple(name for name in ("df", "kappa", "sigma") if getattr(given, name) is not None)
    implied = next(
        (family for family, names in wanted.items() if set(named) <= set(names)), "normal"
    )
    family = one_of("family", given.family or implied, wanted)
    if named != wanted[family]:
        flags = (
            " and ".join(f"--{name}" for name in wanted[family])
            or "none of --df, --kappa and --sigma"
        )
        raise InputError(f"The {family} family takes {flags}.")
    if needs_size and given.n_features is None:
        raise InputError("--shift needs --n-features.")
    size = {
        "n_features": 1 if given.n_features is None else given.n_features,
        "correlation": given.correlation or 0.0,
    }
    return getattr(Population, family)(*(getattr(given, name) for name in named), **size)
