"""Read YAML 1.2 against a schema, with errors that name the key."""

import difflib
import os
import re
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError
from ruamel.yaml import YAML, ScalarNode, events
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.error import YAMLError

from hdsign_dask.errors import InputError, listing
from hdsign_dask.io.text.lines import Lines, parse_text
from hdsign_dask.pipeline.schema import Section, Spelled

_LARGEST_YAML, _DEEPEST, _MOST_VALUES = 1_000_000, 30, 200_000


class _Constructor(SafeConstructor):
    """Keys are text, and so are all other values until the schema asks for something else."""

    def construct_object(self, node: Any, deep: bool = False) -> Any:
        value = super().construct_object(node, deep)
        retyped = isinstance(node, ScalarNode) and not isinstance(value, str | None)
        return Spelled(value, node.value) if retyped else value

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        found = super().construct_mapping(node, deep)
        return {key.text if isinstance(key, Spelled) else key: one for key, one in found.items()}


def _check_size(text: str, path: Path) -> None:
    """Refuse a file whose aliases would unfold into something huge, without building that."""
    sizes: dict[str, int] = {}
    opened, total = list[tuple[str | None, int]](), 0
    for event in YAML(typ="safe", pure=True).parse(text):
        if isinstance(event, events.CollectionStartEvent):
            opened.append((event.anchor, total))
        if isinstance(event, events.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor or ""] = total - before
        elif isinstance(event, events.AliasEvent):
            inside = any(anchor == event.anchor for anchor, _ in opened)
            total += _MOST_VALUES if inside else sizes.get(event.anchor, 1)
        else:
            total += 1
        if len(opened) > _DEEPEST or total > _MOST_VALUES:
            raise InputError(
                f"{path}, line {event.start_mark.line + 1}: over the limit of {_DEEPEST} levels of "
                f"nesting, or of {_MOST_VALUES:,} values once its aliases are unfolded."
            )


def read_yaml(path: Path) -> dict[str, Any]:
    def text_of(lines: Lines) -> str:
        return "".join(f"{line}\n" for line in lines)

    text = parse_text(path, text_of, whole=_LARGEST_YAML, has_option=False)
    yaml = YAML(typ="safe", pure=True)
    yaml.Constructor = _Constructor
    if odd := re.search(r"^[^#'\"\n]*?(^[ -]*|:)[\xa0\u2007\u202f]", text, re.MULTILINE):
        line = text.count("\n", 0, odd.end()) + 1
        raise InputError(f"{path}, line {line}: a no-break space, where YAML needs a plain one.")
    try:
        _check_size(text, path)
        content = yaml.load(text)
    except (YAMLError, ValueError, TypeError) as error:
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
    """Return ``content`` as a ``kind``. Paths in it are relative to the folder of ``path``."""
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
    given = f", not {getattr(error['input'], 'text', error['input'])!r:.80}" if shown else ""
    where = f"{keys.lstrip('.')}: " if keys else ""
    return f"{where}{message}{given}" + ("" if message.endswith("?") else ".")


def _sections(annotation: Any) -> Iterator[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _sections(argument)
