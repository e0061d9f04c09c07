"""The options that flags and YAML share: each one's name, default, choices and help."""

import re
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, get_args

from pydantic import BeforeValidator, Field, PositiveInt

from hdsign_dask.errors import InputError
from hdsign_dask.io.read_options import Decimal, Dtype, Duplicates, Orientation
from hdsign_dask.pipeline.schema import ExistingPath, Label, Section, Size, Texts, label
from hdsign_dask.stats.options import (
    Adjustment,
    Alternative,
    Calibration,
    Contrasts,
    Family,
    NanPolicy,
    Precision,
    Scale,
    Transform,
)


class Flag(NamedTuple):
    names: tuple[str, ...]
    """The names of the flag. By default it has the option's own name."""
    choices: tuple[str, ...]
    parse: Callable[[Any], Any] | None
    """Reads the flag's text, for an option that is typed in another form than it has in YAML."""
    repeats: bool


def option(
    default: Any, text: str, *names: str, of: Any = None, parse: Any = None, each: Any = None
) -> Any:
    """Return the field of an option, with its help ``text`` and the ``names`` of its flag.

    ``of`` is a `Literal` of choices. ``parse`` reads the text of the flag, and ``each`` the texts
    of a flag that may be repeated.
    """
    choices = get_args(of)
    words = [choice if choice[0].isalpha() else repr(choice) for choice in choices]
    text += f": {', '.join(words[:-1])} or {words[-1]}." if words else "."
    field = Field(default, description=text + " Repeat for several." * (each is not None))
    field.metadata.append(Flag(names, choices, parse or each, each is not None))
    return field


def listed(values: list[str]) -> list[str]:
    return [part.strip() for value in values for part in value.split(",")]


def _codes(values: list[str]) -> list[str]:
    """Return each text, and its parts between commas, as codes for a missing value."""
    for text in values:
        if re.fullmatch(r"[+-]?\d+,\d+", text):
            raise InputError(
                f"The code {text!r} for a missing value can be read in two ways. Write decimals "
                "with a point, and repeat the flag for several codes."
            )
    return list(dict.fromkeys([*values, *listed(values)]))


def _one_or_list(values: list[str]) -> str | list[str]:
    return parts if len(parts := listed(values)) > 1 else parts[0]


def _one_or_several(values: list[str]) -> str | list[str]:
    """Return the texts as they are, since only the data tell whether a comma is part of a name."""
    return values if len(values) > 1 else values[0]


def _selection(given: list[str]) -> dict[str, str]:
    selection: dict[str, str] = {}
    for item in given:
        name, equals, wanted = (part.strip() for part in item.partition("="))
        if not equals or not name:
            raise InputError(f"--sel takes a name and a label, as in hour=12, not {item!r}.")
        selection[name] = f"{selection[name]},{wanted}" if name in selection else wanted
    return selection


def _chunks(text: str) -> tuple[int, int]:
    try:
        samples, features = map(int, text.replace("x", ",").split(","))
    except ValueError:
        raise InputError(f"--chunks takes two numbers, such as 100,20000, not {text!r}.") from None
    return samples, features


class Files(Section, title="Input"):
    var: str | None = option(
        None, "The variable, AnnData layer or workbook sheet", "--var", "--layer", "--sheet"
    )
    sample_dim: str | None = option(None, "The dim that holds the samples")
    feature_dim: Texts | None = option(None, "The dim that holds the features", each=listed)
    features_in: str | None = option(None, "Where a table has its features", of=Orientation)
    samples: ExistingPath | None = option(None, "A sample sheet, joined by ID")
    duplicates: str = option("error", "For features that share a label", of=Duplicates)
    drop_unmatched: bool = option(False, "Leave out samples that the sheet lacks")
    annotations: Texts = option(
        [], "A column that is not data", "--annotations", "--annotation", each=list
    )
    header: bool | None = option(None, "Whether the first row holds labels")
    row_labels: bool | None = option(None, "Whether the first column holds labels")
    encoding: str | None = option(None, "The code page of text files, such as cp1251")
    decimal: str | None = option(None, "The decimal mark", of=Decimal)
    dtype: str | None = option(None, "The type of the stored values", of=Dtype)
    features: ExistingPath | None = option(None, "A table of the features, joined by ID")
    id_column: str | None = option(None, "The column of the sheet that names the samples")
    label_column: str | None = option(None, "The column of a table that labels its rows")
    long: Texts | None = option(
        None, "The columns of a long table: FEATURE,SAMPLE,VALUE", each=listed
    )
    na_values: Texts = option([], "A word or number that means missing in the matrix", each=_codes)
    samples_na_values: Texts = option([], "The same for the sample sheet", each=_codes)


class Measured(Section, title="Input"):
    sum: Texts = option([], "A coordinate whose samples, such as cells, to add up", each=listed)
    counts: bool = option(False, "The values are counts: filter, normalise and take logarithms")
    min_count: float = option(10, "With counts, drop features whose mean count is below this")
    transform: str | None = option(None, "Take logarithms of the values", of=Transform)
    pseudocount: float = option(0.0, "With transform, add this first, since 0 has no logarithm")
    average: Texts = option([], "A coordinate whose samples are replicates to average", each=listed)


class Simulated(Section, title="Cohort"):
    n_samples: int = option(100, "The number of samples", "--n-samples", "--samples", "-n")
    n_features: int = option(10_000, "The number of features", "--n-features", "--features", "-p")
    df: float = option(3.0, "Degrees of freedom of the t law; inf gives normal data")
    correlation: float = option(0.3, "Between the 50 features of a module")
    shift: float = option(0.5, "The centre of the shifted features")
    shifted: float = option(0.05, "The share of the modules that are shifted")
    difference: float = option(0.0, "How far group b lies above group a in the shifted features")
    confounding: float = option(
        0.0, "The effect of age, which is higher in group b, on all features"
    )
    dtype: Dtype = option("float32", "The type of the values", of=Dtype)
    chunks: tuple[PositiveInt, PositiveInt] | None = option(
        None, "Samples and features in a chunk, such as 100,20000", parse=_chunks
    )
    rng: int = option(0, "The seed")


class Pairing(Section, title="Design"):
    subject: str = option(..., "The sample-sheet column of the subject")
    visit: str = option(..., "The sample-sheet column of the visit")
    baseline: Label = option(..., "The visit to subtract from the others")


class Scope(Section, title="Design"):
    sel: dict[str, Annotated[str | list[str], BeforeValidator(label)]] = option(
        {}, "A slice such as hour=12, hour=12,36 or time=1990:2000-06", each=_selection
    )
    mu: Annotated[float | str, Field(union_mode="left_to_right")] = option(
        0.0, "The null location: a number, or a file of feature and value", parse=str
    )
    by: str | list[str] | None = option(
        None, "A coordinate on the samples; each group is tested apart", each=_one_or_several
    )
    nan_policy: str = option("raise", "For missing values; omit leaves out samples", of=NanPolicy)


class Comparison(Section, title="Design"):
    compare: str | None = option(
        None, "A coordinate on the samples: groups, a numeric trend, or a:b for an interaction"
    )
    reference: Label | None = option(None, "The group to measure from; by default the first")
    covariates: Texts | None = option(None, "A coordinate to adjust for", each=listed)
    categorical: Texts | None = option(None, "One of these whose numbers are codes", each=listed)
    continuous: Texts | None = option(
        None, "One of these whose text is dates or numbers", each=listed
    )
    contrasts: str | None = option(None, "Which groups to test, two at a time", of=Contrasts)
    unit: str | None = option(None, "A coordinate such as the subject, whose samples are related")


class Method(Section, title="Method"):
    alternative: str = option("dense", "The kind of shift to look for", of=Alternative)
    leading: int = option(0, "Name this many leading features of each test, up and down")
    weight: str | list[str] = option(
        "optimal", "optimal (default), sign, mean, adaptive or an exponent", each=_one_or_list
    )
    scale: str = option("none", "Scales for features in mixed units", of=Scale)
    feature_weights: str | None = option(None, "A feature coordinate, or cos_lat for a grid")
    calibration: str = option("auto", "The way to the p-value", of=Calibration)
    n_resamples: int = option(9999, "The most random sign flips or labellings to draw")
    rng: int = option(0, "The seed of the flips")
    precision: str = option("double", "Of the matrix products; single is faster", of=Precision)


class Sets(Section, title="Sets"):
    sets: ExistingPath | None = option(
        None, "A file: GMT, GMX, GRP, GAF, JSON, BED, a table or NetCDF masks"
    )
    set_column: str | None = option(None, "The column of the set in that table, by name or number")
    member_column: str | None = option(None, "That of the member")
    each_region: bool = option(False, "Keep the regions of a BED file apart, whatever their names")
    sets_by: str | None = option(None, "A feature coordinate; one set for each of its labels")
    window: float | None = option(None, "The size of windows, in features or along --position")
    step: float | None = option(None, "The distance between windows; by default their size")
    position: str | None = option(None, "The feature coordinate of windows and regions")
    chromosome: str | None = option(None, "The feature coordinate that no window may cross")
    min_size: int = option(5, "Sets with fewer matched features are not tested")
    max_size: int | None = option(None, "Sets with more matched features are not tested")
    ignore_case: bool = option(False, "Match members to features whatever their case")
    match_on: str | None = option(None, "The feature coordinate that the members name")
    ignore_version: bool = option(False, "Match IDs without their version, such as .17")
    competitive: bool = option(False, "Ask whether a set moved more than the other features did")
    adjust: str = option("bh", "The adjustment for many tests", of=Adjustment)
    adjust_over: str = option(
        "set", "Within each visit, group, contrast and weight, or not", of=Family
    )


class Budget(Section, title="Computing"):
    memory: Size | None = option(None, "The budget of one worker, such as 2GB")


class ScratchSpace(Section, title="Computing"):
    scratch: str | None = option(None, "A local folder for the columns that exceed the budget")
