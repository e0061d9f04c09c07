"""Tell from a table's first rows what is header, label, annotation and value."""

import re
import statistics
from collections.abc import Mapping
from dataclasses import dataclass, replace

from hdsign_dask.errors import InputError, listing, unknown, warn
from hdsign_dask.io.missing_codes import MissingCodes
from hdsign_dask.io.read_options import Reading, if_missing
from hdsign_dask.io.spelling import as_parts
from hdsign_dask.io.text.cells import Numbers, counts_rows, is_integer, is_missing, is_number
from hdsign_dask.io.text.delimited import Delimited, Row

ID_NAME = re.compile(
    r"#?\s*(unnamed: 0|row.?names?|index|id.ref|.*[\W_]id|"
    r"(gene|entrez|ncbi|probe|feature|sample|subject|patient|cell|transcript|name|symbol|id)"
    r"([\W_]?(gene|set|id|name|symbol|no|number))*s?)",
    re.I,
)
_NUMERIC_ANNOTATION = re.compile(
    r"chr(om(osome)?)?|start|end|strand|pos(ition)?|mapinfo|width|description|"
    r"(gene|effective|transcript)?[\W_]?length|entrez[\W_]?(gene)?[\W_]?(id)?|"
    r"gc([\W_]?(content|percent))?|percent(age)?[\W_]?gc|(ncbi[\W_]?)?tax[\W_]?id|gweight|gorder",
    re.I,
)
_PROGRAMS = (
    (r"#?(FID )?IID (SID )?PAT MAT SEX PHENO(TYPE|1) ", "IID", "columns"),
    (r"#?CHR SNP \(C\)M POS COUNTED ALT ", "SNP", "rows"),
)
"""The first columns of PLINK's .raw and .traw, the one with the labels, and the features' side."""
_COUNTER = re.compile(r"#|n[or]?\.?|num(ber)?|row|index|id|rank|order|x|unnamed: \d+", re.I)
_CLASS_COLUMN = re.compile(r"label|class", re.I)
_CLASS_ROW = re.compile(r"label|class|group|condition|phenotype|batch", re.I)


@dataclass(frozen=True)
class Layout:
    names: list[str] | None
    """The header's cell for every column, or None without a header."""
    width: int
    label: int | None
    annotations: list[int]
    values: list[int]
    """The columns of values. A column that has no role here is unnamed, and must be empty."""
    numbers: Numbers
    about: list[Row]
    """Rows below the header that describe the columns."""
    names_end: int
    """The line of the last of those rows, or of the header."""
    unwanted: set[int]
    """The places among the values of the columns that the sheet leaves out."""
    features_in: str | None
    """The side that has the features, where the program that wrote the table is known."""


def find_layout(
    table: Delimited, reading: Reading, extents: tuple[int, int] | None = None
) -> Layout:
    """Return the role of each column of a table, and the rows that describe the columns.

    ``extents`` are the numbers of columns and rows of annotations, if the format gives them.
    """
    first, *rows = [
        row
        for row in table.head
        if row is table.head[0] or not table.is_comment(row, len(table.head[0].cells))
    ]
    reading = _as_its_program_writes(first.cells, reading)
    rows = [Row(row.number, _without(reading.missing, row.cells)) for row in rows]
    annotations, above = extents or (None, 0 if reading.header is False else _describing(rows))
    if len(rows) <= above:
        raise InputError(f"{table.lines.name} has a single row; a matrix needs more.")
    about = [row for row in table.head if row.number in {one.number for one in rows[:above]}]
    names_end = (about or [first])[-1].number
    first, about, reading = _naming_row(table, first, about, rows[above], reading)
    names, rows, short = _padded(first, rows[above:], table.lines.is_workbook)
    used = [at for at, name in enumerate(names) if name or any(row.cells[at] for row in rows)]
    has_header = reading.header
    if has_header is None:
        has_header = (
            short
            or bool(about)
            or _is_header(table, first, _without(reading.missing, names), rows, used)
        )
    header = names if has_header else None
    if not has_header:
        rows = [Row(first.number, _without(reading.missing, names)), *rows]
        used = list(range(used[0], used[-1] + 1))
    if reading.label_column is not None:
        if reading.label_column not in (header or ()):
            raise unknown("label column", reading.label_column, header or ())
        label: int | None = names.index(reading.label_column)
    else:
        labelled = annotations is not None or _has_labels(table, header, rows, used, reading)
        label = used[0] if labelled else None
    columns = [at for at in used if at != label]
    extra = (
        columns[:annotations]
        if annotations is not None
        else _annotations(table, header, rows, columns, reading)
    )
    if label is None and header is not None and reading.row_labels is None:
        named = (at for at in extra if header[at] not in reading.known_columns)
        label = next((at for at in named if ID_NAME.fullmatch(header[at])), None)
    values = sorted(set(columns) - set(extra))
    extra = [at for at in extra if at != label]
    if not values:
        raise table.lines.error("no column of numbers was found.", rows[0].number)
    for at in values if header is not None else ():
        if not names[at] and _picked(names, rows, reading):
            names[at] = f"column{at + 1}"
        elif not names[at]:
            raise table.lines.error(f"column {at + 1} has values but no name.", first.number)
    about = [Row(row.number, row.cells + [""] * (len(names) - len(row.cells))) for row in about]
    picked = _picked(header or [], rows, reading)
    unwanted = {place for place, at in enumerate(values) if picked and names[at] not in picked}
    wanted = [at for at in values if not picked or names[at] in picked][:2000]
    numbers = table.numbers((row.cells[at] for row in rows for at in wanted), reading.decimal, rows)
    side = reading.features_in if _leading_columns(first.cells) else None
    return Layout(
        header, len(names), label, extra, values, numbers, about, names_end, unwanted, side
    )


def _picked(header: list[str], rows: list[Row], reading: Reading) -> set[str]:
    """Return the columns that the sheet names, if it picks among them. No other one is wanted."""
    if not reading.drop_unmatched or reading.features_in == "columns":
        return set()
    picked = {name for name in header if name in reading.known_samples}
    in_rows = sum(row.cells[0] in reading.known_samples for row in rows)
    return picked if len(picked) > in_rows else set()


def _leading_columns(names: list[str]) -> tuple[list[str], str, str] | None:
    """Return the columns that a known program puts first, their label, and the features' side."""
    for pattern, label, features_in in _PROGRAMS:
        if found := re.match(pattern, " ".join(names[:12]) + " "):
            leading = found[0].split()
            return leading, next(one for one in leading if one.endswith(label)), features_in
    return None


def _as_its_program_writes(names: list[str], reading: Reading) -> Reading:
    if (known := _leading_columns(names)) is None:
        return reading
    label = reading.label_column or known[1]
    others = [name for name in (*reading.annotations, *known[0]) if name != label]
    side = reading.features_in or known[2]
    return replace(reading, header=True, label_column=label, annotations=others, features_in=side)


def _naming_row(
    table: Delimited, first: Row, about: list[Row], below: Row, reading: Reading
) -> tuple[Row, list[Row], Reading]:
    """Return the row that names the columns, the others above the values, and the options.

    It is the first, unless ``label_column`` names another, or its names repeat as Olink's do.
    """
    if not about:
        return first, about, reading
    measured = [at for at, cell in enumerate(below.cells) if at and is_number(cell)]
    # Olink gives no ID to its columns of plates and of quality control.
    for row in (row for row in about if row.cells[0] == "OlinkID"):
        measured = [at for at, cell in enumerate(row.cells) if at and cell]

    def is_distinct(row: Row) -> bool:
        cells = [row.cells[at] for at in measured if at < len(row.cells)]
        return len({"", *cells}) > len(measured)

    chosen = next((row for row in about if row.cells[0] == reading.label_column), None)
    if chosen is not None:
        reading = replace(reading, label_column=None)
    elif reading.duplicates == "error" and not is_distinct(first):
        chosen = next(filter(is_distinct, about), None)
        if chosen is not None:
            warn(
                f"{table.lines.name}: the names in its first row repeat, so the row "
                f"{chosen.cells[0]!r} labels the columns; --label-column picks another."
            )
    if chosen is None:
        return first, about, reading
    cells = chosen.cells + [""] * (len(first.cells) - len(chosen.cells))
    if any(row.cells[0] == "OlinkID" for row in about):
        spare = {at for at in range(1, len(below.cells)) if at not in measured and below.cells[at]}
        cells = [f"column{at + 1}" if at in spare else cell for at, cell in enumerate(cells)]
        reading = replace(
            reading, known_columns=[*reading.known_columns, *(f"column{at + 1}" for at in spare)]
        )
    others = [row for row in (first, *about) if row is not chosen]
    return Row(chosen.number, cells), others, reading


def _without(codes: MissingCodes, cells: list[str]) -> list[str]:
    """Return the cells with NA for the user's words for "missing". Numbers tell the layout."""
    return (
        ["NA" if codes.has(one) and not is_number(one) else one for one in cells]
        if codes
        else cells
    )


def _describing(rows: list[Row]) -> int:
    """Return how many rows, such as classes or a second header, lie between header and values."""
    for at, row in enumerate(rows[:20]):
        given = [cell for cell in row.cells[1:2000] if not is_missing(cell)]
        codes = all(map(is_integer, given)) and 2 * len(set(given)) <= len(given)
        words = len(given) > len(row.cells[:2000]) / 2 and not any(map(_is_like_number, given))
        words |= row.cells[0] in ("Uniprot ID", "OlinkID")  # These have blanks.
        if not (words or (codes and _CLASS_ROW.fullmatch(row.cells[0]))):
            return at if sum(map(is_number, given)) > len(given) / 2 else 0
    return 0


def _padded(first: Row, rows: list[Row], is_workbook: bool) -> tuple[list[str], list[Row], bool]:
    """Return the first row's cells and the other rows, at one width; and whether the first row was
    a cell short, as R writes a header above row names.
    """
    lengths, names = [len(row.cells) for row in rows], first.cells
    width = max(lengths) if is_workbook else statistics.mode(lengths)
    full = (row for row in rows if len(row.cells) == width)
    short = len(names) == width - 1 and any(row.cells[-1] for row in full)
    names = ["", *names] if short else names + [""] * (width - len(names))
    rows = [Row(row.number, row.cells + [""] * (len(names) - len(row.cells))) for row in rows]
    return names, rows, short


def _is_header(
    table: Delimited, first: Row, names: list[str], rows: list[Row], used: list[int]
) -> bool:
    corner = names[used[0]]
    rest = [names[at] for at in used[1:2000]]
    below = [rows[0].cells[at] for at in used[1:2000]]
    numbers = [cell for cell in rest if is_number(cell)]
    words = [
        cell
        for cell, under in zip(rest, below, strict=True)
        if not (is_number(cell) or is_missing(cell)) and (is_number(under) or is_missing(under))
    ]
    above_labels = not corner and not is_number(rows[0].cells[used[0]])
    if above_labels or ID_NAME.fullmatch(corner) or not numbers or len(words) > len(numbers):
        return True
    distinct = len(set(rest)) == len(rest)
    whole = distinct and all(map(is_integer, rest + [corner] * is_number(corner)))
    if whole and _counts_columns(corner, rest):
        return True
    fractions_below = any(is_number(cell) and not is_integer(cell) for cell in below)
    corner_is_value = is_number(corner) or (is_missing(corner) and not whole)
    if corner_is_value and not words and not (whole and fractions_below):
        return False
    raise table.lines.error(
        "cannot tell whether this line is a header or values. Give --header or --no-header.",
        first.number,
    )


def _counts_columns(corner: str, rest: list[str]) -> bool:
    """Return whether whole numbers go up by one, as the header of a table without names does."""
    if len(rest) < 2 or [int(cell) - int(rest[0]) for cell in rest] != list(range(len(rest))):
        return False
    return not is_number(corner) or (corner in ("0", "1") and int(rest[0]) == int(corner) + 1)


def _has_labels(
    table: Delimited, header: list[str] | None, rows: list[Row], used: list[int], reading: Reading
) -> bool:
    if reading.row_labels is not None:
        return reading.row_labels
    cells = [row.cells[used[0]] for row in rows]
    given = [cell for cell in cells if not is_missing(cell)]
    if header is not None and (not header[used[0]] or ID_NAME.fullmatch(header[used[0]])):
        return True
    numbers = [cell for cell in given if is_number(cell)]
    if len(numbers) < len(given) / 2 or (
        header is not None and _stem(header, used) is None and len(numbers) < len(given)
    ):
        return True
    if not all(map(is_integer, cells)) or len(set(cells)) < len(cells):
        return False
    others_whole = all(
        is_integer(cell) or is_missing(cell) for row in rows[:5] for cell in row.cells[1:100]
    )
    if others_whole and (header is None or _stem(header, used) is not None):
        return False
    if header is not None and are_sample_ids(header[used[0]], cells, reading):
        return True
    raise table.lines.error(
        "cannot tell whether the first column holds labels or values. Give --row-labels or "
        "--no-row-labels.",
        rows[0].number,
    )


def are_sample_ids(name: str, cells: list[str], reading: Reading) -> bool:
    """Return whether a column holds the sheet's IDs, which in a biobank are often numbers."""
    known = reading.known_samples
    are_listed = 2 * sum(cell in known for cell in cells) > len(cells)
    return are_listed and name not in known and len(set(cells)) == len(cells)


def _stem(header: list[str], used: list[int]) -> str | None:
    """Return what the first two names share but for their digits, as S1 and S2 do, or None."""
    stems = {re.sub(r"\d+", "", header[at]) for at in used[:2]}
    return stems.pop() if len(stems) == 1 else None


def _annotations(
    table: Delimited,
    header: list[str] | None,
    rows: list[Row],
    columns: list[int],
    reading: Reading,
) -> list[int]:
    """Return the columns that were named, hold mostly text, count the rows, or that tables put
    first.
    """
    if header is None:
        return []
    for name in reading.annotations:
        if name not in header:
            raise unknown("annotation column", name, header)
    named = {*reading.annotations, *reading.known_columns}
    found = {at for at in columns if header[at] in named}
    picked = _picked(header, rows, reading)
    words = [
        at
        for at in columns
        if at not in found
        and (at in columns[:20] or not is_number(rows[0].cells[at]))
        and _mostly_words(
            [row.cells[at] for row in rows], bool(picked) and header[at] not in picked
        )
    ]
    found |= set(words)
    for at in columns[:20] if len(rows) > 5 else ():
        if header[at] not in reading.known_samples and counts_rows(row.cells[at] for row in rows):
            found |= {at} if not header[at] or _COUNTER.fullmatch(header[at]) else set()
    for at in columns:
        classes = _CLASS_COLUMN.fullmatch(header[at]) and all(
            is_integer(row.cells[at]) or is_missing(row.cells[at]) for row in rows
        )
        if not (at in found or classes or _NUMERIC_ANNOTATION.fullmatch(header[at])):
            break
        found.add(at)
    values = [at for at in columns if at not in found]
    between = [at for at in words if values and values[0] < at < values[-1]]
    between = [at for at in between if not picked or header[at] in picked]
    if (
        between
        and (hint := as_parts(header, reading.known_samples, "The sheet's IDs"))
        and not picked
    ):
        raise InputError(f"No column of {table.lines.name} is named in the sample sheet.{hint}")
    if between:
        raise table.lines.error(
            f"column {header[between[0]]!r} holds text such as {rows[0].cells[between[0]]!r}, "
            "between columns of numbers. Name every column that is not data with --annotation. "
            "If the text means a missing value, name it with --na-values.",
            rows[0].number,
        )
    guessed = [header[at] for at in sorted(found) if header[at] not in named]
    if guessed and values:
        texts = {header[at]: [row.cells[at] for row in rows] for at in words}
        warn_of_annotations(table.lines.name, guessed, texts)
    return sorted(found)


def warn_of_annotations(source: str, names: list[str], texts: Mapping[str, list[str]]) -> None:
    """Say which columns were set aside, and whether one has only numbers and a single word."""
    hint = ""
    for name, cells in texts.items():
        words = {cell for cell in cells if not (is_number(cell) or is_missing(cell))}
        if len(words) == 1 and any(map(is_number, cells)):
            word = words.pop()
            hint = f" But {name!r} has numbers beside {word!r}. {if_missing(word)}"
    warn(f"{source}: columns {listing(names)} are kept as annotations, not as data.{hint}")


def _mostly_words(cells: list[str], is_unwanted: bool) -> bool:
    """Return whether a column holds words. One that the sheet does not name need only hold some."""
    given = [cell for cell in cells if not is_missing(cell)]
    if is_unwanted:
        return not given or not all(map(is_number, given))
    return {"+", "-"} == set(cells) or sum(map(_is_like_number, given)) < len(given) / 2


def _is_like_number(cell: str) -> bool:
    """Return whether a cell, such as "12%", is a number written wrongly, and so
    is no annotation.
    """
    return is_number(cell.strip("%$€£<>()= "))
