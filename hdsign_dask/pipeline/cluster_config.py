"""The keys of a cluster. docs/pipelines.md explains them."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PositiveInt, model_validator

from hdsign_dask.pipeline.schema import ExistingPath, Section, Size, Texts

_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


def seconds(text: str) -> int:
    """Return the seconds in a text such as ``90s``, ``10m``, ``2h``, ``12:00:00`` or
    ``2-12:00:00``.
    """
    if short := re.fullmatch(r"(\d+) ?([smhd])", text):
        total = int(short[1]) * _UNITS[short[2]]
    elif clock := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", text):
        total = sum(
            int(part or 0) * _UNITS[unit] for part, unit in zip(clock.groups(), "dhms", strict=True)
        )
    else:
        total = 0
    if total == 0:
        raise ValueError(f"a time needs its unit, as in 10m, 2h or 12:00:00, not {text!r}")
    return total


def _duration(value: Any) -> str:
    seconds(str(value))
    return str(value)


def _word(text: str) -> str:
    """Return a text that is safe in a job's directives, where nothing can be quoted,
    or refuse it.
    """
    if not re.fullmatch(r"\w[\w.,:@/+=-]*", text, re.ASCII):
        raise ValueError(f"{text!r} may have only letters, digits and . , : @ / + = - _")
    return text


def _one_line_each(lines: list[str]) -> list[str]:
    if any(re.search(r"[\r\n]", line) for line in lines):
        raise ValueError("give each directive as an item of its own")
    return lines


Duration = Annotated[str, BeforeValidator(_duration)]
Word = Annotated[str, AfterValidator(_word)]


class Local(Section):
    """Worker processes on this machine."""

    kind: Literal["local"]
    workers: PositiveInt = 2
    cores: PositiveInt | None = None
    memory: Size | None = None
    tls: bool = True
    startup_timeout: Duration = "2m"


class Certificates(Section):
    ca_file: ExistingPath
    cert: ExistingPath
    key: ExistingPath | None = None


class Existing(Section):
    """A scheduler that something else started."""

    kind: Literal["scheduler"]
    address: str
    tls: Certificates | None = None
    startup_timeout: Duration = "2m"

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if self.tls is not None and not self.address.startswith("tls://"):
            raise ValueError("with tls, the address must start with tls://")
        return self


class Driver(Section):
    cores: PositiveInt = 1
    memory: Size = "4GB"
    walltime: Duration = "12:00:00"


class Batch(Section):
    """Workers as batch jobs, one process each."""

    kind: Literal["slurm", "pbs", "sge", "lsf"]
    cores: PositiveInt
    memory: Size
    walltime: Duration = "01:00:00"
    queue: Word | None = None
    account: Word | None = None
    min_workers: PositiveInt = 1
    max_workers: PositiveInt = 4
    interface: Word | None = None
    host: Word | None = None
    python: str | None = None
    local_directory: str | None = None
    parallel_environment: Word = "smp"
    memory_resource: Word = "m_mem_free"
    prologue: Texts = Field(default_factory=list)
    directives: Annotated[Texts, AfterValidator(_one_line_each)] = Field(default_factory=list)
    tls: bool = True
    startup_timeout: Duration = "30m"
    driver: Driver = Driver()

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if self.max_workers < self.min_workers:
            raise ValueError("max_workers is below min_workers")
        if self.host and self.interface:
            raise ValueError("give either host or interface")
        return self


Cluster = Annotated[Local | Existing | Batch, Field(discriminator="kind")]
