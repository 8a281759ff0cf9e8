import pandas as pd
import pytest

from cosim.readers.series import FileSeries, resolve_series
from cosim.timeline import Timeline


@pytest.fixture
def play(tmp_path):
    """The values of a synthetic file: text, bytes, or None for one already written."""

    def play(content, steps=3, begin="2023-07-17", tz=None, minutes=60, lookahead=0, **keys):
        keys.setdefault("file", "data.csv")
        if content is not None:
            data = content.encode() if isinstance(content, str) else content
            (tmp_path / keys["file"]).write_bytes(data)
        timeline = Timeline(pd.Timestamp(begin, tz=tz), minutes, steps)
        return resolve_series(FileSeries(**keys), timeline, lookahead, tmp_path).values.tolist()

    return play


@pytest.fixture
def workbook(tmp_path):
    """Writes book.xlsx from lists of rows by sheet name."""
    import openpyxl

    def workbook(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return workbook
