"""`hdsign power`"""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from hdsign_dask.cli import flags
from hdsign_dask.cli.flags import flag
from hdsign_dask.cli.terminal import note, print_json, print_table
from hdsign_dask.errors import InputError, one_of
from hdsign_dask.pipeline import options
from hdsign_dask.pipeline.options import option
from hdsign_dask.pipeline.schema import Section

if TYPE_CHECKING:
    from hdsign_dask.stats.theory.power import Population


class Law(Section, title="Population"):
    family: str | None = option(None, "normal, t or mixture; by default what the others imply")
    df: float | None = option(None, "Degrees of freedom of the t law")
    kappa: float | None = option(None, "The share of spread-out samples in a mixture")
    sigma: float | None = option(None, "How many times as spread out they are")
    n_features: int | None = option(None, "The number of features")
    correlation: float | None = option(None, "Between neighbouring features")


def command(
    family: Law,
    files: options.Files,
    measured: options.Measured,
    pairing: options.Pairing,
    scope: options.Scope,
    compute: flags.Computing,
    pilot: Annotated[
        str | None, typer.Argument(help="Pilot data, to use instead of a family.")
    ] = None,
    shift: Annotated[
        float | None,
        flag(
            "Question", "The root mean square shift of a feature; for a pilot, by default its own."
        ),
    ] = None,
    n_samples: Annotated[
        int | None, flag("Question", "Show the power with this many samples.")
    ] = None,
    power: Annotated[float, flag("Question", "Show the samples needed for this power.")] = 0.8,
    alpha: Annotated[float, flag("Question", "The level of the test.")] = 0.05,
    weight: Annotated[
        list[str] | None,
        flag("Question", "Weights to compare; by default optimal, sign and mean."),
    ] = None,
    json: flags.Json = False,
) -> None:
    """Which weight suits a cohort, and how many samples does it need?"""
    from hdsign_dask.analysis.pilot import pilot_of
    from hdsign_dask.cli import session

    if pilot is None:
        population = _population(family, needs_size=shift is not None)
    elif family.model_fields_set:
        raise InputError("Give either pilot data or a family, not both.")
    else:
        with session.prepared(pilot, compute, files, pairing, measured, scope) as analysis:
            population = pilot_of(analysis.request, compute.memory)
    shift = population.observed_shift if shift is None else shift
    if shift is None and n_samples is not None:
        raise InputError("Power depends on the size of the effect: give --shift and --n-features.")
    rows = [
        _row(population, name, shift, n_samples, power, alpha)
        for name in options.listed(weight or ["optimal", "sign", "mean"])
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
    population: "Population",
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


def _population(given: Law, needs_size: bool) -> Any:
    from hdsign_dask.stats.theory.power import Population

    wanted = {"normal": (), "t": ("df",), "mixture": ("kappa", "sigma")}
    named = tuple(name for name in ("df", "kappa", "sigma") if getattr(given, name) is not None)
    implied = next(
        (family for family, names in wanted.items() if set(named) <= set(names)), "normal"
    )
    family = one_of("family", given.family or implied, wanted)
    if named != wanted[family]:
        takes = " and ".join(f"--{name}" for name in wanted[family])
        takes = takes or "none of --df, --kappa and --sigma"
        raise InputError(f"The {family} family takes {takes}.")
    if needs_size and given.n_features is None:
        raise InputError("--shift needs --n-features.")
    size = {
        "n_features": 1 if given.n_features is None else given.n_features,
        "correlation": given.correlation or 0.0,
    }
    return getattr(Population, family)(*(getattr(given, name) for name in named), **size)
