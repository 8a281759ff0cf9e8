"""Providers' files that are no table as they stand, rewritten as one. Rows keep their numbers."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cosim.readers.table_files import Sheet, make_sheet
from cosim.readers.table_numbers import matches


def with_omie_header(sheet: Sheet) -> Sheet:
    """A MARGINALPDBC file has its name where the header would be."""
    if not str(sheet.text.iloc[0, 0]).lower().startswith("marginalpdbc"):
        return sheet
    header = ["Year", "Month", "Day", "Period", "Portugal", "Spain"][: sheet.text.shape[1]]
    text = sheet.text.copy()
    text.iloc[0, : len(header)] = header
    return replace(sheet, text=text)


def without_report_versions(sheet: Sheet) -> Sheet:
    """AEMO's reports begin each table with "I", two names and a version, which is no header."""
    headers = sheet.text.iloc[:, 0].eq("I").to_numpy(dtype=bool)
    if not headers.any() or sheet.text.shape[1] < 5:
        return sheet
    text = sheet.text.iloc[:, 4:]
    keep = sheet.text.iloc[:, 0].isin(["I", "D"]).to_numpy(dtype=bool)
    labelled = pd.concat([sheet.text.iloc[:, :1], text], axis=1)
    stored = sheet.stored_as_number[labelled.columns]
    return replace(sheet, text=labelled[keep], stored_as_number=stored[keep])


def without_current_weather(sheet: Sheet) -> Sheet:
    """Open-Meteo's table of one row, the current weather, is no part of the series below it."""
    headers = np.flatnonzero(sheet.text.iloc[:, 0].eq("time").to_numpy(dtype=bool))
    if len(headers) < 2 or headers[1] - headers[0] != 2:
        return sheet
    keep = ~np.isin(np.arange(len(sheet.text)), [headers[0], headers[0] + 1])
    return replace(sheet, text=sheet.text[keep], stored_as_number=sheet.stored_as_number[keep])


def nem12_readings(sheet: Sheet) -> Sheet:
    """A "200" row names a meter's channel and its interval; each "300" row holds a day of it."""
    rows, lines = [["NMI", "Suffix", "Date", "Start time", "Reading"]], [0]
    channel, minutes = ["", ""], 0
    for line, cells in zip(sheet.text.index, sheet.text.to_numpy(dtype=object), strict=True):
        if cells[0] == "200" and len(cells) > 8:
            channel, minutes = [cells[1], cells[4]], int(cells[8]) if cells[8].isdigit() else 0
        elif cells[0] == "300" and minutes:
            for start, reading in zip(range(0, 1440, minutes), cells[2:], strict=False):
                rows.append([*channel, cells[1], f"{start // 60}:{start % 60:02}", reading])
                lines.append(line)
    return make_sheet(sheet.name, pd.DataFrame(rows, index=lines), separator=sheet.separator)


def without_suspect_readings(sheet: Sheet) -> Sheet:
    """NOAA marks a suspect value with an s, and a missing one with M or a star. Each is a gap."""
    text = sheet.text.apply(lambda cells: cells.mask(matches(cells, r"-?[\d.]+s|M|\*"), ""))
    return replace(sheet, text=text)
