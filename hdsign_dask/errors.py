"""The project's errors and warning, and helpers that word them."""

import difflib
import importlib
import warnings
from collections.abc import Collection, Iterable
from types import ModuleType


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the way to mend it."""


class RunError(RuntimeError):
    """The input is fine, but a cluster or a disk let the work down."""


class Busy(RunError):
    """Another process holds the lock on a store or on a pipeline's output."""


class HdsignWarning(UserWarning):
    """There is a result, but the user should know something about it."""


def warn(message: str) -> None:
    warnings.warn(message, HdsignWarning, stacklevel=3)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items and count the rest."""
    names = [repr(str(item)) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest if names else "none"


def unknown(kind: str, given: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among the ``known`` ones, with the nearest of them."""
    names = [str(name) for name in known]
    folded = {name.casefold(): name for name in names[:1000]}
    near = difflib.get_close_matches(str(given).casefold(), folded, n=1)
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    return InputError(f"Unknown {kind} {given!r}; choose from {listing(names, 20)}.{hint}")


def one_of(kind: str, given: object, known: Collection[str]) -> str:
    """Return ``given`` if it is a known choice."""
    if isinstance(given, str) and given in known:
        return given
    raise unknown(kind, given, known)


def need_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module}. Install the extra {extra!r}: "
            f'pip install "hdsign-dask[{extra}]" (in a checkout: pip install ".[{extra}]").'
        ) from error
