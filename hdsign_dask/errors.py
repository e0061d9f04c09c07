"""The project's errors and warning, and helpers that word them."""

import difflib
import importlib
import re
import warnings
from collections.abc import Collection, Iterable
from types import ModuleType

_CREDENTIALS = re.compile(
    r"(?<=://)(?:[^/\s:@]*:(?!\d+(?:[/?\s]|$))[^\s?]*@|[^/\s?]*@|[^/\s:@]*:\D[^/\s]*@)"
)
_QUERY = re.compile(r"(://[^\s?]*)\?\S*?(?=[.,:;'\")]*(?:\s|$))")


def without_secrets(text: str) -> str:
    """Return the text without the password and the query of any URL in it."""
    return _QUERY.sub(r"\1", _CREDENTIALS.sub("", text)) if "://" in text else text


class _Discreet(Exception):
    """An error whose message shows no URL's secrets, since messages end up in logs."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(without_secrets(one) if isinstance(one, str) else one for one in args))


class InputError(_Discreet, ValueError):
    """Input that cannot be used. The message names the cause and the way to mend it."""


class RunError(_Discreet, RuntimeError):
    """The input is fine, but a cluster or a disk let the work down."""


class Busy(RunError):
    """Another process holds the lock on a store or on a pipeline's output."""


class HdsignWarning(UserWarning):
    """There is a result, but the user should know something about it."""


def warn(message: str) -> None:
    warnings.warn(without_secrets(message), HdsignWarning, stacklevel=3)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Return the first few items in quotes, with a count of the rest."""
    names = [repr(str(item)) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest if names else "none"


def as_spoken(label: str) -> str:
    """Return a label without its case, its spaces and the leading zeros of its numbers."""
    return re.sub(r"(?<![\d.])0+(?=\d)", "", "".join(label.casefold().split()))


def unknown(kind: str, given: object, known: Iterable[object]) -> InputError:
    """Return the error for a name that is not among the ``known`` ones, with the nearest of them.

    One with other numbers, such as another visit, is never suggested.
    """
    names, wanted = [str(name) for name in known], as_spoken(str(given))
    spoken = {as_spoken(name): name for name in names[:1000]}
    numbers = re.findall(r"-?\d+", wanted)
    alike = [one for one in spoken if re.findall(r"-?\d+", one) == numbers]
    near = difflib.get_close_matches(wanted, alike, n=1)
    hint = f" Did you mean {spoken[near[0]]!r}?" if near else ""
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
