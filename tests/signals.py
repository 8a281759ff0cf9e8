"""One synthetic signal on any clock: the n-th interval from the study's start holds n + 0.5."""

import pandas as pd

HOUR = pd.Timedelta(hours=1)
BERLIN, DENVER, EASTERN = "Europe/Berlin", "America/Denver", "America/New_York"
SUMMER, SPRING_EU, AUTUMN_EU = "2023-07-07", "2023-03-26", "2023-10-29"
SPRING_US, AUTUMN_US = "2023-03-12", "2023-11-05"
VALUES = [number + 0.5 for number in range(30)]


def signal(day, zone, clock=None, minutes=60):
    """Two local days as pairs of a start, on the file's clock, and a value."""
    first = pd.Timestamp(day, tz=zone)
    last = first + pd.DateOffset(days=2)
    times = pd.date_range(first, last, freq=f"{minutes}min", inclusive="left")
    return [(time, n + 0.5) for n, time in enumerate(times.tz_convert(clock or zone))]


def since_midnight(time, minutes=60):
    return (time - time.normalize()) // pd.Timedelta(minutes=minutes) + 1


def later(time, minutes=60):
    return time + pd.Timedelta(minutes=minutes)


def comma(value):
    return str(value).replace(".", ",")
