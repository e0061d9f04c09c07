"""The description of the samples above the table of a GEO series matrix."""

from hdsign_dask.errors import InputError
from hdsign_dask.io.text.delimited import Delimited

_KEPT = {
    "!Sample_geo_accession": "geo_accession",
    "!Sample_title": "title",
    "!Sample_source_name_ch1": "source_name",
}


def characteristics(table: Delimited) -> dict[str, list[str]]:
    """Return each characteristic's text for each sample, or nothing for another kind of file."""
    rows = [row.cells for row in [*table.above, *table.head] if row.cells[0].startswith("!Sample_")]
    count = next(
        (len(list(filter(None, row))) - 1 for row in rows if row[0] == "!Sample_geo_accession"), 0
    )
    columns = {
        name: (row + [""] * count)[1 : count + 1]
        for key, name in _KEPT.items()
        for row in rows
        if row[0] == key
    }
    for key, *cells in rows if count else ():
        is_used = key in _KEPT or key.startswith("!Sample_characteristics")
        is_short = len(cells) < count and not table.lines.is_workbook
        cells += [""] * (count - len(cells))
        if is_used and (is_short or any(cells[count:])):
            raise InputError(
                f"{table.lines.name}: a line of {key} does not have one cell for each of the "
                f"{count} samples."
            )
        # A line can hold another characteristic for each sample.
        for at, cell in enumerate(
            cells[:count] if key.startswith("!Sample_characteristics") else ()
        ):
            name, colon, value = (part.strip() for part in cell.partition(":"))
            name, value = (name, value) if colon else ("characteristics", name)
            if value:
                own = columns.setdefault(name + "_ch2" * key.endswith("ch2"), [""] * count)
                own[at] = f"{own[at]}; {value}" if own[at] else value
    return columns if count else {}
