"""The lines of a file, however it was saved. Every reader of text starts here."""

import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from hdsign_dask.errors import InputError, warn
from hdsign_dask.io.files.formats import detect_format, unpacked
from hdsign_dask.io.files.locations import Location, is_url, local_path
from hdsign_dask.io.text.workbook import workbook_lines

MAX_LINE = 128_000_000
"""The most characters in a line, which is room for ten million values."""
MAX_WHOLE_FILE = 500_000_000
"""The most bytes in a file that is read whole: a sample sheet, a set file or a file of mu."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp1250", "cp932", "cp936", "cp949", "cp950"]

Result = TypeVar("Result")


@dataclass
class Lines:
    """Lines without their ends. ``number`` is that of the line last given."""

    name: str
    source: Iterator[str]
    share_read: Callable[[], float]
    is_workbook: bool = False
    number: int = 0

    def __iter__(self) -> "Lines":
        return self

    def __next__(self) -> str:
        line = next(self.source)
        self.number += 1
        return line

    def put_back(self, lines: list[str]) -> None:
        """Have the ``lines`` that were given last be given once more."""
        self.source = _chain(lines, self.source)
        self.number -= len(lines)

    def error(self, cause: str, number: int | None = None) -> InputError:
        unit = "row" if self.is_workbook else "line"
        return InputError(f"{self.name}, {unit} {number or self.number}: {cause}")


def _chain(first: list[str], rest: Iterator[str]) -> Iterator[str]:
    first.reverse()
    while first:
        yield first.pop()
    yield from rest


def parse_text(
    location: Location,
    parse: Callable[[Lines], Result],
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    whole: bool | int = False,
    has_option: bool = True,
) -> Result:
    """Run ``parse`` on the lines of a text file or a workbook.

    A file that is read ``whole`` has a limit on its unpacked size: that number, or the usual one.
    Messages offer --encoding if the caller ``has_option``.
    """
    name, most = os.fspath(location), MAX_WHOLE_FILE if whole is True else int(whole)
    kind = "URL" if is_url(location) else detect_format(location)
    if kind not in ("text", "xlsx"):
        raise InputError(f"{name} must be a text file or an xlsx workbook on disk, not {kind}.")
    if kind == "xlsx":
        with closing(workbook_lines(local_path(location), sheet, most)) as rows:
            return parse(Lines(name, rows, lambda: 0.0, is_workbook=True))
    if most:
        _check_size(location, most)
    marked = _marked_encoding(location)
    try:
        with _open_lines(location, marked or encoding or "utf-8") as lines:
            return parse(lines)
    except UnicodeError as error:
        if marked or encoding:
            raise InputError(f"{name} is not valid {marked or encoding}: {error}.") from error
    remedy = "give --encoding (such as cp1250 or gbk), or " * has_option + "save the file as UTF-8"
    try:
        with _open_lines(location, _guess_code_page(location, remedy)) as lines:
            return parse(lines)
    except UnicodeError as error:
        raise InputError(f"Cannot tell the encoding of {name}; {remedy}.") from error


def _check_size(location: Location, most: int) -> None:
    """Refuse a file of over ``most`` bytes before it is parsed, which takes many
    times the memory.
    """
    with _open_bytes(location) as (binary, _):
        binary.seek(most)
        if binary.read(1):
            raise InputError(
                f"{os.fspath(location)} is read whole, and is over the limit of "
                f"{most / 10**6:g} MB, unpacked."
            )


@contextmanager
def _open_bytes(location: Location) -> Iterator[tuple[Any, Callable[[], float]]]:
    """Yield the unpacked bytes, and a function that tells how much of the file was read."""
    with local_path(location).open("rb", buffering=1 << 20) as file:
        size = os.fstat(file.fileno()).st_size
        try:
            yield unpacked(file), lambda: file.tell() / max(size, 1)
        except (EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError) as error:
            raise InputError(f"{os.fspath(location)} is damaged or cut short: {error}.") from error


@contextmanager
def _open_lines(location: Location, encoding: str) -> Iterator[Lines]:
    name = os.fspath(location)

    def each(text: Any) -> Iterator[str]:
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE + 1), ""), start=1):
            if len(line) > MAX_LINE:
                raise InputError(
                    f"{name}, line {number}: longer than the limit of {MAX_LINE:,} characters."
                )
            yield line.removesuffix("\n")

    try:
        codecs.lookup(encoding)
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}; try 'utf-8' or 'cp1252'.") from None
    with _open_bytes(location) as (binary, share_read), io.TextIOWrapper(binary, encoding) as text:
        yield Lines(name, each(text), share_read)


def _marked_encoding(location: Location) -> str | None:
    """Return the encoding that a byte-order mark or the zero bytes of UTF-16 tell, or None."""
    with _open_bytes(location) as (binary, _):
        start = binary.read(4096)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if b"\0" not in start:
        return None
    for encoding, zeros, others in (
        ("utf-16-le", start[1::2], start[::2]),
        ("utf-16-be", start[::2], start[1::2]),
    ):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 20:
            return encoding
    raise InputError(
        f"{os.fspath(location)} has zero bytes, so it is neither text nor a format that can be "
        "read."
    )


def _guess_code_page(location: Location, remedy: str) -> str:
    """Return the likely code page, and show the guess with an example; or refuse to guess.

    Nothing in a file names its code page.
    """
    name, words, first = os.fspath(location), list[bytes](), 0
    with _open_bytes(location) as (binary, _), io.TextIOWrapper(binary, "latin-1") as text:
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE), ""), start=1):
            found = [] if line.isascii() else re.split(rb'[\t\n,;"]', line.encode("latin-1"))
            words += [word for word in found if not word.isascii()]
            if not first and any(
                b"\xef\xbf\xbd" in w.decode(errors="replace").encode() for w in found
            ):
                first = number
            if first and len(words) > 2000:
                break
    encoding = _code_page(b"\n".join(words[:2000]))
    if encoding is None:
        raise InputError(
            f"{name}, line {first}: not UTF-8, and the encoding cannot be told; {remedy}."
        )
    example = words[0].decode(encoding, "replace")[:40]
    warn(
        f"{name} is not UTF-8. Read as {encoding}, which gives {example!r}; if that is wrong, "
        f"{remedy}."
    )
    return encoding


def _code_page(sample: bytes) -> str | None:
    if len(re.findall(rb"[\x00-\x7f]\xc3[\x80-\xbf]", sample)) > 1:
        return None  # Mostly UTF-8, with a byte from elsewhere.
    # Western words have an accent here and there; other scripts have runs of high bytes.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    runs = [run.decode("cp1251", "replace") for run in re.findall(rb"[\x80-\xff]+", sample)]
    if all(re.fullmatch("[А-ЯЁ]?[а-яё]+", run) or len(run) == 1 for run in runs):
        return "cp1251"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return (
        best.encoding if best is not None and best.coherence > 0.1 and len(set(runs)) > 10 else None
    )
