"""The keys of a pipeline. docs/pipelines.md explains them."""

import datetime
import re
import unicodedata
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PositiveInt,
    ValidationInfo,
    field_validator,
    model_validator,
)

from hdsign_dask.analysis.screen import Rules
from hdsign_dask.analysis.sets import SetChoice
from hdsign_dask.errors import listing
from hdsign_dask.io.files.locations import is_url
from hdsign_dask.io.read_options import Reading
from hdsign_dask.io.simulate import Model
from hdsign_dask.pipeline.cluster_config import Cluster
from hdsign_dask.pipeline.schema import (
    ExistingPath,
    RelativePath,
    Section,
    Size,
    Texts,
    as_list,
    existing_path,
    read_yaml,
    validate,
)
from hdsign_dask.stats.options import Options


def _name(text: str) -> str:
    """Names become file names and job names."""
    text = unicodedata.normalize("NFC", text)
    if not re.fullmatch(r"\w[\w .+-]{0,99}", text):
        raise ValueError(f"the name {text!r} may have only letters, digits, spaces and . + - _")
    return text


def _label(value: Any) -> Any:
    """YAML reads 2026-01-31 as a date and true as a boolean; a label is text."""
    if isinstance(value, list):
        return list(map(_label, value))
    return str(value) if isinstance(value, datetime.date | bool) else value


Name = Annotated[str, AfterValidator(_name)]
Label = Annotated[str, BeforeValidator(_label)]


class Simulation(Section):
    n_samples: int = 100
    n_features: int = 10_000
    df: float = 3.0
    correlation: float = 0.3
    shift: float = 0.5
    shifted: float = 0.05
    dtype: Literal["float32", "float64"] = "float32"
    chunks: tuple[PositiveInt, PositiveInt] | None = None
    rng: int = 0

    @model_validator(mode="after")
    def _possible(self) -> Self:
        Model(**self.model_dump(exclude={"dtype", "chunks"}))
        return self


class Input(Section):
    path: str | None = None
    simulate: Simulation | None = None
    storage_options: dict[str, Any] | None = None
    features_in: str | None = None
    samples: ExistingPath | None = None
    var: str | None = None
    sample_dim: str | None = None
    feature_dim: Texts | None = None
    duplicates: str = "error"
    drop_unmatched: bool = False
    annotations: Texts = Field(default_factory=list)
    header: bool | None = None
    row_labels: bool | None = None
    encoding: str | None = None
    decimal: str | None = None
    dtype: str | None = None

    @field_validator("path")
    @classmethod
    def _resolve(cls, path: str | None, info: ValidationInfo) -> str | None:
        return path if path is None or is_url(path) else existing_path(path, info)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.path is None) == (self.simulate is None):
            raise ValueError("give either path or simulate")
        self.reading()
        return self

    def reading(self, **more: Any) -> Reading:
        return Reading(**self.model_dump(exclude={"path", "simulate", "storage_options"}), **more)


class Pairing(Section):
    subject: str
    visit: str
    baseline: Label


class Test(Section):
    name: Name
    sel: dict[str, Annotated[str | list[str], BeforeValidator(_label)]] = Field(
        default_factory=dict
    )
    mu: float | str = Field(0.0, union_mode="left_to_right")
    by: str | None = None
    nan_policy: str = "raise"
    weight: str | list[str] = "optimal"
    scale: str = "none"
    calibration: str = "auto"
    n_resamples: int = 9999
    rng: int = 0

    @field_validator("mu")
    @classmethod
    def _resolve(cls, mu: float | str, info: ValidationInfo) -> float | str:
        return mu if isinstance(mu, float) else existing_path(mu, info)

    @model_validator(mode="after")
    def _valid_options(self) -> Self:
        self.options()
        return self

    def options(self) -> Options:
        names = {"weight", "scale", "calibration", "n_resamples", "rng", "nan_policy"}
        return Options.parse(**self.model_dump(include=names))


class Screen(Test):
    sets: ExistingPath | None = None
    sets_by: str | None = None
    window: float | None = None
    step: float | None = None
    position: str | None = None
    chromosome: str | None = None
    min_size: int = 5
    max_size: int | None = None
    ignore_case: bool = False
    adjust: str = "bh"
    adjust_over: str = "set"

    @model_validator(mode="after")
    def _valid_rules(self) -> Self:
        self.rules()
        self.choice()
        return self

    def rules(self) -> Rules:
        return Rules(self.adjust, self.adjust_over, self.min_size, self.max_size)

    def choice(self) -> SetChoice:
        return SetChoice(
            self.sets, self.sets_by, self.window, self.step, self.position, self.chromosome
        )


class Output(Section):
    path: RelativePath
    formats: Annotated[
        list[Literal["csv", "tsv", "json", "parquet", "nc"]], BeforeValidator(as_list)
    ] = Field(default_factory=lambda: ["csv"])  # type: ignore[arg-type]
    alpha: float = Field(0.05, gt=0, lt=1)


def _as_path(value: Any) -> Any:
    return {"path": value} if isinstance(value, str) else value


class Pipeline(Section):
    name: Name
    input: Annotated[Input, BeforeValidator(_as_path)]
    pairing: Pairing | None = None
    tests: list[Test] = Field(default_factory=list)
    screens: list[Screen] = Field(default_factory=list)
    output: Annotated[Output, BeforeValidator(_as_path)]
    memory: Size | None = None
    cluster: Cluster | None = None

    @field_validator("cluster", mode="before")
    @classmethod
    def _from_file(cls, cluster: Any, info: ValidationInfo) -> Any:
        return (
            load_cluster(Path(existing_path(cluster, info)), **(info.context or {}))
            if isinstance(cluster, str)
            else cluster
        )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        names = [one.name.casefold() for one in self.analyses]
        if not names:
            raise ValueError("give at least one entry under tests or screens")
        if len(set(names)) < len(names):
            raise ValueError(f"each test and screen needs a name of its own, not {listing(names)}")
        if self.input.path is not None and self.output.path.is_relative_to(self.input.path):
            raise ValueError("the output lies within the input")
        return self

    @property
    def analyses(self) -> list[Test]:
        return [*self.tests, *self.screens]


def locate(pipeline: str | Path) -> Path:
    """The file of a pipeline. ``demo`` is the one that comes with the package."""
    if str(pipeline) != "demo" or Path(pipeline).is_file():
        return Path(pipeline).expanduser().absolute()
    installed = Path(__file__).with_name("demo.yaml")
    return (
        installed if installed.exists() else Path(__file__).parents[2] / "pipelines" / "demo.yaml"
    )


def load(
    pipeline: str | Path,
    cluster: Path | None = None,
    output: Path | None = None,
    check_files: bool = True,
) -> Pipeline:
    """Read and check a pipeline, with the ``cluster`` and ``output`` of the command line."""
    path = locate(pipeline)
    content = {"name": re.sub(r"\W+", "_", path.stem)} | read_yaml(path)
    if str(pipeline) == "demo" and path.name != "demo":
        output = output or Path("demo-output")
    if output is not None:
        given = content.get("output")
        content["output"] = (given if isinstance(given, dict) else {}) | {
            "path": str(output.resolve())
        }
    if cluster is not None:
        content["cluster"] = load_cluster(cluster)
    for kind in ("tests", "screens"):
        entries = content.get(kind)
        if isinstance(entries, list):
            content[kind] = [
                _with_name(entry, kind[:-1], at, len(entries)) for at, entry in enumerate(entries)
            ]
    parsed: Pipeline = validate(Pipeline, content, path, check_files=check_files)
    return parsed


def load_cluster(path: Path, check_files: bool = True, **_context: Any) -> Any:
    return validate(Cluster, read_yaml(path), path.absolute(), check_files=check_files)


def _with_name(entry: Any, kind: str, at: int, count: int) -> Any:
    name = kind if count == 1 else f"{kind}{at + 1}"
    return {"name": name} | (entry or {}) if isinstance(entry, dict | None) else entry
