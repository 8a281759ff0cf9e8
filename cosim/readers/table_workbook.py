"""The cells of a workbook as the text that a CSV file would hold."""

import io
import re
import zipfile
from datetime import date, datetime, time, timedelta
from pathlib import PurePosixPath
from xml.etree import ElementTree

import pandas as pd

_FAILED_CELL = re.compile(rb't="e"|</f>(?:<v ?/>|<v></v>|</c>)')


def cell_text(cell: object) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, float):
        return repr(float(cell)).removesuffix(".0")
    if isinstance(cell, time):
        cell = datetime.combine(date.min, cell) - datetime.min
    elif isinstance(cell, date):
        stamp = pd.Timestamp(cell)
        if stamp.year > 1900:
            # Excel keeps fractions of a day, and filling a column down drifts by milliseconds.
            return str(stamp.round("100ms"))
        cell = stamp - pd.Timestamp("1899-12-31")  # How Excel keeps 24:00.
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(cell)


def failed_cells(data: bytes, sheet: str) -> dict[tuple[int, int], str]:
    """An .xlsx sheet's errors and uncalculated formulas, by row from 1 and column from 0.

    Calamine reports them as blank, and a blank would quietly take a default.
    """
    if not data.startswith(b"PK"):
        return {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return {}
        xml = archive.read(_sheet_member(archive, sheet))
    if not _FAILED_CELL.search(xml):
        return {}
    failed = {}
    for cell in ElementTree.fromstring(xml).iterfind(".//{*}c"):
        value, formula = cell.findtext("{*}v"), cell.findtext("{*}f")
        place = re.fullmatch(r"([A-Z]+)(\d+)", cell.get("r", ""))
        if place and (cell.get("t") == "e" or (formula and not value and cell.get("t") != "str")):
            letters = enumerate(reversed(place[1]))
            column = sum((ord(letter) - ord("A") + 1) * 26**power for power, letter in letters)
            failed[int(place[2]), column - 1] = value or f"={formula}"
    return failed


def _sheet_member(archive: zipfile.ZipFile, sheet: str) -> str:
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    entry = next(each for each in book.iterfind(".//{*}sheet") if each.get("name") == sheet)
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    return str(PurePosixPath("xl", target)).lstrip("/")
