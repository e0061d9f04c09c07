"""The ways in which people and their programs save one and the same table."""

import gzip
import io
import re

import openpyxl


def as_text(rows, delimiter=",", end="\n", cell=str):
    return "".join(delimiter.join(map(cell, row)) + end for row in rows)


def decimal_comma(cell):
    return cell.replace(".", ",") if re.fullmatch(r"-?\d+\.\d+", cell) else cell


def workbook(rows):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in [["Study 7"], [], *rows]:
        book.active.append(
            [float(c) if re.fullmatch(r"-?\d+(\.\d+)?", c) else c or None for c in row]
        )
    book.save(buffer)
    return buffer.getvalue()


FORMS = {
    "plain": lambda rows: as_text(rows).encode(),
    "tabs": lambda rows: as_text(rows, "\t").encode(),
    "gzip": lambda rows: gzip.compress(as_text(rows).encode()),
    "byte-order mark": lambda rows: as_text(rows).encode("utf-8-sig"),
    "UTF-16": lambda rows: as_text(rows, "\t", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda rows: as_text(rows).encode("utf-16-be"),
    "code page": lambda rows: as_text(rows).encode("cp1252"),
    "decimal commas": lambda rows: as_text(rows, ";", cell=decimal_comma).encode(),
    "tabs and decimal commas": lambda rows: as_text(rows, "\t", cell=decimal_comma).encode(),
    "sep line": lambda rows: ("sep=;\r\n" + as_text(rows, ";")).encode(),
    "CRLF": lambda rows: as_text(rows, end="\r\n").encode(),
    "CR": lambda rows: as_text(rows, end="\r").encode(),
    "no last line end": lambda rows: as_text(rows)[:-1].encode(),
    "blank rows": lambda rows: ("\n" + as_text(rows, end="\n\n,,\n  \n")).encode(),
    "title": lambda rows: ("Study 7\n\n" + as_text(rows)).encode(),
    "padded title": lambda rows: as_text([["Study 7", *[""] * (len(rows[0]) - 1)], *rows]).encode(),
    "comments": lambda rows: ("# made by a script\n" + as_text(rows) + "# the end\n").encode(),
    "stray spaces": lambda rows: as_text(rows, cell=lambda c: f" {c}\xa0 ").encode(),
    "all quoted": lambda rows: as_text(rows, cell=lambda c: f'"{c}"').encode(),
    "trailing delimiter": lambda rows: as_text(rows, end=",\n").encode(),
    "xlsx": workbook,
}
