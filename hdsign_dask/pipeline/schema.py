"""The base of every group of options, and the types of their values."""

import datetime
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, NamedTuple, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationInfo,
    model_validator,
)


class Spelled(NamedTuple):
    """What YAML reads as a number, a date or a truth value, with the text that was typed."""

    value: Any
    text: str


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _as_typed(cls, given: Any) -> Any:
        """Return the values with their typed text wherever text belongs, so that 010 is not 10."""
        if not isinstance(given, dict):
            return given
        kinds = {key: list(_leaves(field.annotation)) for key, field in cls.model_fields.items()}
        return {key: _settled(value, kinds.get(key, [Any])) for key, value in given.items()}


def _leaves(annotation: Any) -> Iterator[Any]:
    for argument in get_args(annotation):
        yield from _leaves(argument)
    yield annotation


def _settled(value: Any, kinds: list[Any]) -> Any:
    if isinstance(value, Spelled):
        is_text = (str in kinds or Path in kinds) and Any not in kinds and float not in kinds
        return value.text if is_text else value.value
    if isinstance(value, list):
        return [_settled(one, kinds) for one in value]
    if isinstance(value, dict) and not any(
        isinstance(k, type(Section)) and issubclass(k, Section) for k in kinds
    ):
        return {key: _settled(one, kinds) for key, one in value.items()}
    return value


def _beside_file(path: Path, info: ValidationInfo) -> Path:
    base = Path((info.context or {}).get("base", "."))
    return (base / path.expanduser()).resolve()


def _existing(path: Path, info: ValidationInfo) -> Path:
    from hdsign_dask.io.files.locations import restored  # Imports Zarr.

    if (info.context or {}).get("check_files", True) and not restored(path):
        raise ValueError(f"{path} does not exist")
    return path


def existing_path(text: str, info: ValidationInfo) -> str:
    return str(_existing(_beside_file(Path(text), info), info))


def _size(value: Any) -> str:
    from hdsign_dask.engine.runtime.resources import parse_memory  # Imports Dask.

    parse_memory(str(value))
    return str(value)


def as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


def label(value: Any) -> Any:
    """Return a label as text, though YAML reads 2026-01-31 as a date and true as a boolean."""
    if isinstance(value, list):
        return list(map(label, value))
    return str(value) if isinstance(value, datetime.date | bool) else value


Label = Annotated[str, BeforeValidator(label)]
RelativePath = Annotated[Path, AfterValidator(_beside_file)]
ExistingPath = Annotated[RelativePath, AfterValidator(_existing)]
Size = Annotated[str, BeforeValidator(_size)]
Texts = Annotated[list[str], BeforeValidator(as_list)]
