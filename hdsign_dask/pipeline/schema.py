"""The base of every group of options, and the types of their values."""

import datetime
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationInfo


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)


def _beside_file(path: Path, info: ValidationInfo) -> Path:
    base = Path((info.context or {}).get("base", "."))
    return (base / path.expanduser()).resolve()


def _existing(path: Path, info: ValidationInfo) -> Path:
    if (info.context or {}).get("check_files", True) and not path.exists():
        raise ValueError(f"{path} does not exist")
    return path


def existing_path(text: str, info: ValidationInfo) -> str:
    return str(_existing(_beside_file(Path(text), info), info))


def _size(value: Any) -> str:
    from hdsign_dask.engine.runtime.resources import parse_memory  # Imports Dask.

    parse_memory(str(value))
    return str(value)


def as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def label(value: Any) -> Any:
    """YAML reads 2026-01-31 as a date and true as a boolean; a label is text."""
    if isinstance(value, list):
        return list(map(label, value))
    return str(value) if isinstance(value, datetime.date | bool) else value


Label = Annotated[str, BeforeValidator(label)]
RelativePath = Annotated[Path, AfterValidator(_beside_file)]
ExistingPath = Annotated[RelativePath, AfterValidator(_existing)]
Size = Annotated[str, BeforeValidator(_size)]
Texts = Annotated[list[str], BeforeValidator(as_list)]
