"""Providers' layouts: how each is recognized, and what its files leave unsaid.

To add one, add a row to `PROVIDERS`. The first row whose `mark` is found counts.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from cosim.readers.series import provider_rows
from cosim.readers.series.samples import SumUnit
from cosim.readers.table_files import Sheet

STANDARD_TIME = "standard time"
"""As a zone: the scenario's, without its summer time."""
UNKNOWN = "unknown"
"""As a zone: the provider offers several, and the file does not say which it has."""

_TOP_ROWS = 100


@dataclass(frozen=True)
class Top:
    """A sheet's first rows, in lower case."""

    rows: tuple[tuple[str, ...], ...]

    @property
    def text(self) -> str:
        """With commas between cells, whatever the file has."""
        return "\n".join(",".join(row).rstrip(",") for row in self.rows)

    def numbers_under(self, label: str) -> list[float]:
        """The numbers right below the first cell that matches `label`."""
        for position, row in enumerate(self.rows):
            for column, cell in enumerate(row):
                if re.fullmatch(label, cell):
                    found = []
                    for below in self.rows[position + 1 :]:
                        if not re.fullmatch(r"[-+]?\d+(?:[.,]\d*)?", below[column]):
                            break
                        found.append(float(below[column].replace(",", ".")))
                    return found
        return []


@dataclass(frozen=True)
class Provider:
    name: str
    mark: str
    """A regular expression that is found in `Top.text`, where ^ and $ match at each row."""
    zone: str | Callable[[Top], str] | None = None
    """The clock of stamps without an offset."""
    weather: bool = False
    """A site's data: hourly stamps at half past are middles, and `zone` moves the site."""
    ends: str | None = None
    """The headers, as a regular expression, of the values that are stamped at their end."""
    typical: str | None = None
    """Like `mark`, for a typical year."""
    time: tuple[str, ...] = ()
    """The time column: the first of these that the file has."""
    period_minutes: int | None = None
    hour_25_repeats: bool = False
    """Hour 25 is the hour that the clocks repeat, and not the last of its day."""
    keys: Mapping[str, Any] = field(default_factory=dict)
    """Defaults for the series' keys."""
    rewrite: Callable[[Sheet], Sheet] | None = None
    """Makes a table of a file that is none as it stands."""
    pvlib: str | None = None
    """The module of `pvlib.iotools` whose names for the columns work too."""
    sums: tuple[str, SumUnit] | None = None
    """The headers, as a regular expression, of sunshine that is summed over a row; its unit."""

    def unit_of(self, header: str) -> SumUnit | None:
        return self.sums[1] if self.sums and re.fullmatch(self.sums[0], header, re.I) else None


def _offset(hours: float) -> str:
    minutes = round(abs(hours) * 60)
    return f"{'-' if hours < 0 else '+'}{minutes // 60:02}:{minutes % 60:02}"


def _sam_zone(top: Top) -> str:
    """`Time Zone` is the rows' offset. `Local Time Zone` only describes the site."""
    hours = top.numbers_under("time ?zone|tz")[:1]
    if not hours or abs(hours[0]) > 14:
        return UNKNOWN
    in_utc = hours == [0] and top.numbers_under("local time zone")[:1] not in ([], [0])
    return "UTC" if in_utc else _offset(hours[0])


def _site_line_zone(top: Top) -> str:
    stated = re.search(
        r"(?m)^\d+,.*,([-+]?\d\d?(?:\.\d+)?)(?:,[-+]?[\d.]+){3}(?:,[a-z].*)?$", top.text
    )
    return _offset(float(stated[1])) if stated else STANDARD_TIME


def _open_meteo_zone(top: Top) -> str:
    """One offset holds for the whole file, also across a clock change."""
    seconds = set(top.numbers_under("utc_offset_seconds"))
    if len(seconds) != 1:
        return UNKNOWN
    return "UTC" if re.search(",0,(?:gmt|utc),", top.text) else _offset(seconds.pop() / 3600)


def _power_zone(top: Top) -> str:
    """POWER's "local solar time" is that of the site's 15 degrees of longitude."""
    if re.search(r"\bin utc\b", top.text):
        return "UTC"
    longitude = re.search(r"longitude\W*?(-?\d+(?:\.\d+)?)", top.text)
    if longitude and re.search(r"\bin lst\b", top.text):
        return _offset(round(float(longitude[1]) / 15))
    return UNKNOWN


def _cams_zone(top: Top) -> str:
    return "UTC" if "universal time" in top.text else UNKNOWN


def _entsoe_zone(top: Top) -> str:
    zones = {"cet": _CET, "eet": "Europe/Athens", "wet": "Europe/Lisbon", "utc": "UTC"}
    stated = re.search(r"\((cet|eet|wet|utc)\b", top.text)
    return zones[stated[1]] if stated else UNKNOWN


def _row_with(*headers: str) -> str:
    """A mark for one row that has all these cells, in any order."""
    return "^" + "".join(f"(?=(?:.*,)?(?:{header})(?:,|$))" for header in headers)


_CET, _EASTERN = "Europe/Berlin", "America/New_York"
_DAY_FIRST, _MONTH_FIRST = {"day_first": True}, {"day_first": False}
_NYISO_PRICES = _row_with("(?:rt[cd] end )?time stamp", "ptid", r"[^,]*\(\$/mwh.*")

PROVIDERS = (
    Provider(
        "NSRDB or SAM weather",
        _row_with("lat(?:itude)?", "time ?zone|tz") + r".*\n.*\n(?:.*,)?(?:year,)?month,day,hour",
        _sam_zone,
        weather=True,
        typical=r"\A.*\n.*\bt[mgd]y",
        pvlib="psm4",
    ),
    Provider(
        "TMY3",
        r"^date \(mm/dd/yyyy\),time \(hh:mm\),.*(?:\n[^,]*,\d+:00(?::00)?,.*)*\n[^,]*,24:00",
        _site_line_zone,
        weather=True,
        ends=".*",
        typical=r"ghi source",
        keys={"day_first": False, "missing": [-9900]},
        pvlib="tmy",
    ),
    Provider(
        "PVGIS",
        r"^(?:19|20)\d{6}:\d{4},",
        "UTC",
        weather=True,
        typical=r"^month,year$|^time\(utc\),t2m,rh",
        pvlib="pvgis",
    ),
    Provider(
        "PVWatts",
        r"pvwatts[\s\S]*^month,day,hour|^month,day,hour,.*ac system output",
        STANDARD_TIME,
        weather=True,
    ),
    Provider("SAM results", r"^time stamp,.*\n[a-z]{3} \d\d?,? \d\d?:\d\d [ap]m", STANDARD_TIME),
    Provider(
        "CAMS",
        r"^# ?observation period,",
        _cams_zone,
        weather=True,
        pvlib="sodapro",
        sums=("toa|.*[gbd][hn]i.*", SumUnit("Wh/m²", 1)),
    ),
    Provider(
        "Open-Meteo",
        _row_with("latitude", "utc_offset_seconds"),
        _open_meteo_zone,
        ends=r"(?!.*_(?:instant|sum|max|min|mean|hours))(?:.*_radiation|.*_irradiance|precipitation"
        r"|rain|showers|snowfall|sunshine_duration|wind_?gusts|.*evapotranspiration).*",
        rewrite=provider_rows.without_current_weather,
    ),
    Provider(
        "NASA POWER",
        r"-begin header-[\s\S]*power|^year,mo,dy,hr,",
        _power_zone,
        keys={"missing": [-999]},
        pvlib="nasa_power",
    ),
    Provider(
        "ERA5",
        _row_with("valid_time|time", "t2m|ssrd|[uv]100?", "latitude|valid_time"),
        "UTC",
        ends="ssrdc?|ssr|strd?|fdir|tisr|tp",
        time=("valid_time", "time"),
        sums=("ssrdc?|ssr|fdir|tisr", SumUnit("J/m²", 1 / 3600)),
    ),
    Provider(
        "SolarAnywhere",
        r"end of period.*\nobservationtime\(",
        _site_line_zone,
        weather=True,
        ends=".*",
        keys=_MONTH_FIRST,
    ),
    Provider(
        "DWD",
        _row_with("stations_id", "mess_datum"),
        "UTC",
        ends=r"\w+_lberg|[dgl]s_10|sd_(?:10|so)|r1|rws_(?:dau_)?10",
        time=("MESS_DATUM",),
        sums=("f[dg]_lberg|[dg]s_10", SumUnit("J/cm²", 1e4 / 3600)),
        keys={"missing": [-999]},
    ),
    Provider(
        "NOAA LCD",
        _row_with("station", "date", "hourlydrybulbtemperature"),
        STANDARD_TIME,
        rewrite=provider_rows.without_suspect_readings,
    ),
    Provider("Renewables.ninja", r"renewables\.ninja", "UTC", time=("time",)),
    Provider(
        "AEMO",
        _row_with("settlementdate|interval_datetime", "region(?:id)?|duid|rrp|interconnectorid"),
        "+10:00",
        ends=".*",
        time=("SETTLEMENTDATE", "INTERVAL_DATETIME"),
        keys=_DAY_FIRST,
        rewrite=provider_rows.without_report_versions,
    ),
    Provider(
        "NEM12 meter data", r"^200,.*\n300,\d{8},", "+10:00", rewrite=provider_rows.nem12_readings
    ),
    Provider(
        "ENTSO-E",
        r"^(?:area,)?mtu \((?:[cew]et|utc)|^time \([cew]et/[cew]est\)"
        r"|^area,mtu,.*\n.*\((?:[cew]et|utc)",
        _entsoe_zone,
        keys=_DAY_FIRST,
    ),
    Provider(
        "Nord Pool",
        r"^elspot |^delivery (?:start|period) \(cet\)|^,hours,(?:sys|se\d|oslo|dk\d|fi)\b",
        _CET,
        keys=_DAY_FIRST,
    ),
    Provider("EPEX SPOT", _row_with("delivery day", "hour 3a(?: q1)?"), _CET, keys=_DAY_FIRST),
    Provider(
        "OMIE",
        r"^marginalpdbc(?:pt)?$|^omie - mercado",
        "Europe/Madrid",
        keys={"day_first": True, "elapsed_hours": True},
        rewrite=provider_rows.with_omie_header,
    ),
    Provider(
        "SMARD",
        r"^datum.*(?:originalauflösung|berechnete auflösung|wh\].*wh\])",
        _CET,
        keys={"day_first": True, "decimal": ","},
    ),
    Provider(
        "SMARD",
        r"^(?:start )?date,.*(?:original|calculated) resolution",
        _CET,
        keys={"decimal": "."},
    ),
    Provider(
        "regelleistung.net",
        _row_with("date_from|delivery_date", "product(?:name)?", "type_of_reserves|product_type"),
        _CET,
        keys=_DAY_FIRST,
        period_minutes=15,
    ),
    Provider(
        "Elexon or NESO",
        _row_with("settlement[ _]?date", "settlement[ _]?period"),
        "Europe/London",
        keys=_DAY_FIRST,
        period_minutes=30,
    ),
    Provider(
        "CAISO",
        _row_with("opr_dt|opr_date", "opr_hr|opr_hour|he0?1"),
        "America/Los_Angeles",
        hour_25_repeats=True,
        keys=_MONTH_FIRST,
    ),
    Provider("PJM", _row_with("datetime[ _]beginning[ _]ept"), _EASTERN, keys=_MONTH_FIRST),
    Provider(
        "MISO",
        r"hours-ending are eastern standard|" + _row_with("market_day", "node", "he ?1"),
        "-05:00",
        keys=_MONTH_FIRST,
    ),
    Provider(
        "NYISO real time",
        _NYISO_PRICES + r"[\s\S]*^\S+ \d\d?:\d5(?::00)?,",
        _EASTERN,
        ends=".*",
        keys=_MONTH_FIRST,
    ),
    Provider("NYISO", _row_with("time stamp", "ptid"), _EASTERN, keys=_MONTH_FIRST),
    Provider("ISO-NE", r"^h,date,hour ending", _EASTERN, keys=_MONTH_FIRST),
    Provider(
        "ERCOT",
        _row_with("delivery ?date|oper ?day", "repeated hour flag|dstflag"),
        "America/Chicago",
        keys=_MONTH_FIRST,
    ),
    Provider(
        "IESO",
        r"^\\\\created at |"
        + _row_with("(?:delivery )?date", "(?:delivery )?hour", "ontario (?:demand|price)|hoep")
        + "|"
        + _row_with("delivery date", "generator", "fuel type", "measurement"),
        "-05:00",
    ),
    Provider(
        "EIA-930",
        _row_with(
            "balancing authority|ba|region", "utc time(?: at end of hour)?", "hour(?: number)?"
        ),
        ends=".*",
        keys=_MONTH_FIRST,
    ),
)
PLAIN = Provider("a plain table", "")


@dataclass(frozen=True)
class Layout:
    """A provider's rules as they apply to one file."""

    provider: Provider = PLAIN
    zone: str | None = None
    typical: bool | None = None
    """Whether it is a typical year. None leaves that to its dates."""
    longitude: float | None = None


@lru_cache(maxsize=16)
def recognize(sheet: Sheet) -> tuple[Layout, Sheet]:
    """The sheet's layout, and the sheet as a table."""
    cells = sheet.text.head(_TOP_ROWS).to_numpy(dtype=object)
    top = Top(tuple(tuple(cell.lower() for cell in row) for row in cells))
    text = top.text
    for provider in PROVIDERS:
        if re.search(provider.mark, text, re.MULTILINE):
            zone = provider.zone(top) if callable(provider.zone) else provider.zone
            typical = bool(provider.typical and re.search(provider.typical, text, re.MULTILINE))
            table = provider.rewrite(sheet) if provider.rewrite else sheet
            return Layout(provider, zone, typical or None, _longitude(top)), table
    return Layout(longitude=_longitude(top)), sheet


def _longitude(top: Top) -> float | None:
    """In degrees east, if the file is of one place and says which."""
    text, number = top.text, r"[-+]?\d{1,3}(?:\.\d+)?"
    if site := re.search(rf"\A\d+,[^\n]*[a-z][^\n]*,{number},{number},({number}),[\d.]+\n", text):
        return float(site[1]) if re.search(r"\ndate \(mm", text) else None
    if not re.search(r"\blat(?:itude)?\b", text):
        return None
    word = r"(?:longitude|long?|lng)\b ?(\([^)\n]*\))?"
    if said := re.search(rf"\b{word}[\"':=, \t]*({number})(?![\d:/-]) ?°? ?(w\b)?", text):
        is_west = bool(said[3] or re.search(r"\bw(?:est)?\b", said[1] or ""))
        return -abs(float(said[2])) if is_west else float(said[2])
    below = set(top.numbers_under(word))
    return below.pop() if len(below) == 1 else None
