"""Quantities that vary in time: a number, a list or a column of a file, as one value a step."""

from cosim.readers.series.resolve import ResolvedSeries, resolve_series
from cosim.readers.series.spec import FileSeries, Series

__all__ = ["FileSeries", "ResolvedSeries", "Series", "resolve_series"]
