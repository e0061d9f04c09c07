"""The keys of a pipeline. docs/pipelines.md explains them."""

import re
import unicodedata
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from hdsign_dask.analysis.preparation.loading import is_converted
from hdsign_dask.analysis.preparation.transforming import check_transform
from hdsign_dask.analysis.question.comparing import check_combination
from hdsign_dask.analysis.screen import Rules
from hdsign_dask.analysis.sets.windows import Windows
from hdsign_dask.errors import InputError, listing
from hdsign_dask.io.files.formats import detect_format
from hdsign_dask.io.files.locations import is_url
from hdsign_dask.io.read_options import Reading
from hdsign_dask.io.simulate import Model
from hdsign_dask.pipeline.cluster_config import Cluster
from hdsign_dask.pipeline.options import (
    Budget,
    Comparison,
    Files,
    Measured,
    Method,
    Pairing,
    Scope,
    ScratchSpace,
    Sets,
    Simulated,
)
from hdsign_dask.pipeline.schema import RelativePath, Section, Spelled, as_list, existing_path
from hdsign_dask.pipeline.yaml_files import read_yaml, validate
from hdsign_dask.stats.options import Options


def _is_mark(character: str) -> bool:
    """Return whether a character is a mark or a joiner, with which many scripts
    write their words.
    """
    return unicodedata.category(character).startswith("M") or character in "\u200c\u200d"


def _name(text: str) -> str:
    """Return a name that can serve as a file name and as a job name, or refuse it."""
    text = unicodedata.normalize("NFC", text)
    letters = text[:1] + "".join(c for c in text[1:] if not _is_mark(c))
    if not re.fullmatch(r"\w[\w .+-]*", letters) or len(text) > 100 or len(text.encode()) > 230:
        raise ValueError(f"the name {text!r} may have only letters, digits, spaces and . + - _")
    return text


class Named(Section):
    name: Annotated[str, AfterValidator(_name)]


class Simulation(Simulated):
    @model_validator(mode="after")
    def _possible(self) -> Self:
        self.model()
        return self

    def model(self) -> Model:
        return Model(**self.model_dump(exclude={"dtype", "chunks"}))


class Input(Measured, Files):
    path: str | None = None
    simulate: Simulation | None = None
    storage_options: dict[str, Any] | None = None

    @field_validator("path")
    @classmethod
    def _resolve(cls, path: str | None, info: ValidationInfo) -> str | None:
        return path if path is None or is_url(path) else existing_path(path, info)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.path is None) == (self.simulate is None):
            raise ValueError("give either path or simulate")
        self.reading()
        self.check()
        return self

    def check(self) -> None:
        if self.min_count != Measured().min_count and not self.counts:
            raise InputError("min_count (--min-count) goes with counts (--counts).")
        if self.transform is None and self.pseudocount:
            raise InputError("pseudocount (--pseudocount) goes with transform (--transform).")
        if self.transform is not None:
            check_transform(self.transform, self.pseudocount)
        if self.transform is not None and self.counts:
            raise InputError(
                "counts (--counts) takes logarithms itself, so it cannot go with transform."
            )

    def reading(self, **more: Any) -> Reading:
        return Reading(**{key: getattr(self, key) for key in Files.model_fields}, **more)

    @property
    def is_copied(self) -> bool:
        """Whether the cohort is first written to the work folder."""
        return self.path is None or (is_converted(self.path) and not self.sums_in_place)

    @property
    def sums_in_place(self) -> bool:
        """Whether the input is AnnData that is summed, and so need not become a dense store."""
        return bool(self.sum) and self.path is not None and detect_format(self.path) == "anndata"


class Test(Method, Comparison, Scope, Named):
    @field_validator("mu")
    @classmethod
    def _resolve(cls, mu: float | str, info: ValidationInfo) -> float | str:
        return mu if isinstance(mu, float) else existing_path(mu, info)

    @model_validator(mode="after")
    def _valid_options(self) -> Self:
        self.check()
        return self

    def check(self) -> None:
        check_combination(
            self.options(),
            self.mu,
            self.compare,
            self.unit,
            reference=self.reference,
            covariates=self.covariates,
            categorical=self.categorical,
            continuous=self.continuous,
            contrasts=self.contrasts,
        )

    def options(self) -> Options:
        """Return the options that do not depend on the cohort."""
        return Options.parse(
            weight=self.weight,
            scale=self.scale,
            calibration=self.calibration,
            n_resamples=self.n_resamples,
            rng=self.rng,
            nan_policy=self.nan_policy,
            precision=self.precision,
            alternative=self.alternative,
            leading=self.leading,
        )


class Screen(Sets, Test):
    def check(self) -> None:
        super().check()
        self.rules().applied_to(self.options())
        if sum(given is not None for given in (self.sets, self.sets_by, self.window)) != 1:
            raise InputError(
                "Give exactly one of --sets, --sets-by and --window (sets, sets_by, window)."
            )
        is_bed = self.sets is not None and ".bed" in str(self.sets.name).lower()
        if self.each_region and not is_bed:
            raise InputError("each_region (--each-region) goes with a BED file as the sets.")
        places = [self.step] + [self.position, self.chromosome] * (not is_bed)
        if self.windows() is None and set(places) != {None}:
            raise InputError("step, position and chromosome go with window.")

    def rules(self) -> Rules:
        return Rules(self.adjust, self.adjust_over, self.min_size, self.max_size, self.competitive)

    def windows(self) -> Windows | None:
        along = self.step, self.position, self.chromosome
        return None if self.window is None else Windows(self.window, *along)


class Output(Section):
    path: RelativePath
    formats: Annotated[
        list[Literal["csv", "tsv", "json", "parquet", "nc"]], BeforeValidator(as_list)
    ] = Field(default_factory=lambda: ["csv"])  # type: ignore[arg-type]
    alpha: float = Field(0.05, gt=0, lt=1)


def _as_path(value: Any) -> Any:
    return {"path": value} if isinstance(value, str | Spelled) else value


class Pipeline(ScratchSpace, Budget, Named):
    input: Annotated[Input, BeforeValidator(_as_path)]
    pairing: Pairing | None = None
    tests: list[Test] = Field(default_factory=list)
    screens: list[Screen] = Field(default_factory=list)
    output: Annotated[Output, BeforeValidator(_as_path)]
    cluster: Cluster | None = None

    @field_validator("scratch")
    @classmethod
    def _resolve(cls, scratch: str | None, info: ValidationInfo) -> str | None:
        """Make a relative path start at the file. Links stay, since the workers' may differ."""
        if scratch is None or is_url(scratch):
            return scratch
        return str(Path((info.context or {}).get("base", ".")) / Path(scratch).expanduser())

    @field_validator("cluster", mode="before")
    @classmethod
    def _from_file(cls, cluster: Any, info: ValidationInfo) -> Any:
        if not isinstance(cluster, str):
            return cluster
        return load_cluster(Path(existing_path(cluster, info)), **(info.context or {}))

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
    """Return the file of a pipeline. ``demo`` is the one that comes with the package."""
    if str(pipeline) != "demo" or Path(pipeline).is_file():
        return Path(pipeline).expanduser().absolute()
    installed = Path(__file__).with_name("demo.yaml")
    in_checkout = Path(__file__).parents[2] / "pipelines" / "demo.yaml"
    return installed if installed.exists() else in_checkout


def load(
    pipeline: str | Path,
    cluster: Path | None = None,
    output: Path | None = None,
    check_files: bool = True,
) -> Pipeline:
    """Read and check a pipeline, with the ``cluster`` and ``output`` of the command line."""
    path = locate(pipeline)
    content = {
        "name": re.sub(r"\W+", lambda run: run[0] if all(map(_is_mark, run[0])) else "_", path.stem)
    } | read_yaml(path)
    if str(pipeline) == "demo" and path.name != "demo":
        output = output or Path("demo-output")
    if output is not None:
        given = content.get("output")
        given = given if isinstance(given, dict) else {}
        content["output"] = given | {"path": str(output.resolve())}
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
