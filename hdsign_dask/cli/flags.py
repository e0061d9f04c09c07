"""Turn groups of options into a command's flags, and the flags back into those groups."""

import functools
import inspect
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, get_type_hints

import typer
from typer.core import TyperCommand

from hdsign_dask.errors import listing, warn
from hdsign_dask.pipeline.options import Budget, Flag, option
from hdsign_dask.pipeline.schema import Section


def flag(panel: str, text: str, *names: str, **more: Any) -> Any:
    """Return the definition of a flag that is in no group of options."""
    return typer.Option(*names, help=text, rich_help_panel=panel, **more)


Source = Annotated[
    str, typer.Argument(help="A Zarr store (path or URL), or any file that `import` takes.")
]
Json = Annotated[bool, flag("Output", "Print JSON instead of a table.", "--json")]
Overwrite = Annotated[bool, flag("Output", "Replace what is at the output path.", "--overwrite")]
Output = Annotated[
    Path | None,
    flag("Output", "Write to a .csv, .tsv, .json, .parquet, .zarr or .nc.", "--output", "-o"),
]
Report = Annotated[Path | None, flag("Output", "Write a report to this .html file.", "--report")]


class Computing(Budget):
    workers: int | None = option(None, "Start this many local worker processes, not threads")
    scheduler: str | None = option(None, "The address of a running Dask scheduler")


class Command(TyperCommand):
    """A command that warns where a flag that takes one value is given two. The last counts."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        params: dict[str, Any] = {
            name: one for one in self.params for name in (*one.opts, *one.secondary_opts)
        }
        given, words = dict[Any, list[str]](), iter(args)
        for word in itertools.takewhile("--".__ne__, words):
            name, equals, value = word.partition("=")
            if name not in params and word[:2] in params:  # A short flag may touch its value.
                name, equals, value = word[:2], "=", word[2:]
            if name.startswith("-") and (param := params.get(name)) is not None:
                value = name if param.is_flag else value if equals else next(words, "")
                given.setdefault(param, []).append(value)
        for param, values in given.items():
            if not param.multiple and len(set(values)) > 1:
                warn(
                    f"{param.opts[0]} takes one value, and was given {listing(values)}. Only the "
                    f"last, {values[-1]!r}, counts."
                )
        return super().parse_args(ctx, args)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the options of each `Section` parameter as flags of the command itself."""
    parameters, groups = [], {}
    for name, parameter in inspect.signature(command).parameters.items():
        if inspect.isclass(group := parameter.annotation) and issubclass(group, Section):
            groups[name] = group
            parameters += [_parameter(group, key) for key in group.model_fields]
        else:
            parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))

    @functools.wraps(command)
    def flat(**given: Any) -> None:
        command(**{name: _taken(group, given) for name, group in groups.items()}, **given)

    flat.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flat


def flag_of(group: type[Section], key: str) -> Flag:
    return next(one for one in group.model_fields[key].metadata if isinstance(one, Flag))


def _parameter(group: type[Section], key: str) -> inspect.Parameter:
    field, (names, choices, parse, repeats) = group.model_fields[key], flag_of(group, key)
    kind, default = get_type_hints(group)[key], None if field.is_required() else field.default
    if repeats:
        kind, default = list[str] | None, None
    elif parse or choices:
        kind, default = str | None, f"{default:g}" if isinstance(default, float) else default
    elif kind is bool:
        names = (f"--{key.replace('_', '-')}",)  # Without a --no- form.
    described = flag(group.model_config["title"] or "", field.description or "", *names)
    typed = Annotated[kind, described]  # type: ignore[valid-type]
    return inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=typed)


def _taken(group: type[Section], given: dict[str, Any]) -> Section:
    """Return the group that the flags give, unvalidated: Typer checks types, and the steps the
    rest.
    """
    values = {}
    for key in group.model_fields:
        value, parse = given.pop(key), flag_of(group, key).parse
        if value is not None:
            values[key] = value if parse is None else parse(value)
    return group.model_construct(**values)
