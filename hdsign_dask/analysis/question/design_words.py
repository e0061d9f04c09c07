"""A design in words, as results and reports state it."""

from typing import Any

import numpy as np

from hdsign_dask.analysis.question.groups import Groups
from hdsign_dask.stats import Array
from hdsign_dask.stats.design import Design, DesignMatrices
from hdsign_dask.stats.options import Options
from hdsign_dask.stats.terms import Term


def tested_name(design: Design) -> str:
    return ":".join(part.name for part in design.tested.parts)


def attributes(
    design: Design, contrasts: str | None, groups: Groups, options: Options
) -> dict[str, Any]:
    """Return the design over all samples, with its words under ``design``.

    Each test's own counts are in its ``comparison``.
    """
    matrices, found, sentences = design.on(groups.all_rows), dict[str, Any](), []
    given = matrices.rows[matrices.given]
    if design.compares:
        found["compare"] = tested_name(design)
        if (
            groups_of := next((one for one in design.tested.parts if one.levels), None)
        ) is not None:
            found["reference"] = (groups_of.levels or ())[int(groups_of.values[given].min())]
        if covariates := ", ".join(_described(term, given) for term in design.covariates):
            found["covariates"] = covariates
        sentences.append(_tested(matrices) + f", adjusted for {covariates}" * bool(covariates))
        if (times := design.tested.times) is not None:
            sentences.append(
                f"It asks whether the effect of {design.tested.name} depends on {times.name}"
            )
        if steps := [f"per {part.per}" for part in design.tested.parts if part.per]:
            found["shift_unit"] = " and ".join(steps)
    elif design.unit is not None or options.rotates:
        sentences.append(f"One sample of {len(matrices)}, tested against mu")
    if contrasts:
        found["contrasts"] = contrasts
        which = (
            "Each group is tested against the reference"
            if contrasts == "reference"
            else "Each pair of groups is tested"
        )
        sentences.append(f"{which}, with the other groups as covariates")
    if design.unit is not None:
        found["unit"] = design.unit.name
        sentences.append(_related(matrices, design.unit))
    if options.rotates:
        sentences.append(
            "The p-values come from rotations, which take the weighted samples to be independent "
            "and normal, with one covariance"
        )
    if options.competitive:
        sentences.append(
            "The screen is competitive: it asks whether a set moved more than the other features"
        )
    if lacking := len(matrices.rows) - len(given):
        sentences.append(f"{lacking} sample(s) lack a value and are left out")
    if alone := len(given) - len(matrices):
        sentences.append(f"{alone} sample(s) that the covariates fit exactly are left out")
    return found | ({"design": ". ".join(sentences) + "."} if sentences else {})


def _tested(matrices: DesignMatrices) -> str:
    tested = matrices.design.tested
    if tested.times is not None:
        return f"The {matrices.words}"
    if tested.levels:
        return f"{tested.name}: {matrices.words}"
    return f"A {matrices.words} over {len(matrices)} samples"


def _related(matrices: DesignMatrices, unit: Term) -> str:
    sizes = np.unique(unit.values[matrices.positions], return_counts=True)[1]
    if len(sizes) == 0 or sizes.max() == 1:
        return f"Each sample is a unit of its own, by {unit.name}"
    span = f"{sizes.min()} to " * bool(sizes.min() < sizes.max()) + str(sizes.max())
    return (
        f"The samples belong to {len(sizes):,} units, by {unit.name}, of {span} samples. Those of "
        "one unit may depend on each other"
    )


def _described(term: Term, rows: Array) -> str:
    count = len(np.unique(term.values[rows]))
    kind = "a number" if term.levels is None else f"{count} categor{'y' if count == 1 else 'ies'}"
    return f"{term.name} ({kind})"
