"""Read YAML 1.2 against a schema, with errors that name the key."""

import difflib
import os
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError
from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError

from hdsign_dask.errors import InputError, listing
from hdsign_dask.io.text.lines import Lines, parse_text
from hdsign_dask.pipeline.schema import Section

_LARGEST_YAML = 1_000_000


def read_yaml(path: Path) -> dict[str, Any]:
    def text_of(lines: Lines) -> str:
        return "".join(f"{line}\n" for line in lines)

    if path.is_file() and path.stat().st_size > _LARGEST_YAML:
        raise InputError(f"{path} is over 1 MB, so it is not a pipeline or a cluster.")
    try:
        content = YAML(typ="safe", pure=True).load(parse_text(path, text_of))
    except (YAMLError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        raise InputError(
            f"{path}{where}: not valid YAML: {getattr(error, 'problem', error)}."
        ) from error
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold keys with values, as in docs/pipelines.md.")
    return content


def validate(kind: Any, content: Any, path: Path, **context: Any) -> Any:
    """``content`` as a ``kind``; paths in it are relative to the folder of ``path``."""
    try:
        return TypeAdapter(kind).validate_python(content, context={"base": path.parent, **context})
    except ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling is the news.
        found = sorted(error.errors(), key=lambda one: one["type"] != "extra_forbidden")
        raise InputError(f"{os.fspath(path)}: {_explain(kind, found[0])}") from None


def _explain(kind: Any, error: Any) -> str:
    sections, keys = list(_sections(kind)), ""
    for part in error["loc"]:
        kinds = [(s, s.model_fields["kind"]) for s in sections if "kind" in s.model_fields]
        tagged = [s for s, field in kinds if part in typing.get_args(field.annotation)]
        known = [name for section in sections for name in section.model_fields]
        if isinstance(part, int):
            keys += f"[{part}]"
        elif tagged and len(sections) > 1:
            sections = tagged
        elif part in known:
            keys += f".{part}"
            fields = [s.model_fields[part] for s in sections if part in s.model_fields]
            sections = [inner for field in fields for inner in _sections(field.annotation)]
        elif error["type"] == "extra_forbidden":
            (near,) = difflib.get_close_matches(part, known, n=1, cutoff=0)
            key, choices = f"{keys}.{part}".lstrip("."), listing(known, 30)
            return f"unknown key {key!r}. The nearest is {near!r}; the keys here are {choices}."
    message = error["msg"].removeprefix("Value error, ").rstrip(".")
    if error["type"] == "missing":
        return f"the key {keys.lstrip('.')!r} is missing."
    if error["type"] == "union_tag_not_found":
        return f"the key {f'{keys}.kind'.lstrip('.')!r} is missing."
    shown = error["type"] != "value_error" and not isinstance(error["input"], dict)
    given = f", not {error['input']!r}" if shown else ""
    where = f"{keys.lstrip('.')}: " if keys else ""
    return f"{where}{message}{given}" + ("" if message.endswith("?") else ".")


def _sections(annotation: Any) -> Iterator[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _sections(argument)
