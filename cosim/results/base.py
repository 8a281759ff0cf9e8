"""What every study's results add to their stored tables: charts."""

from collections.abc import Callable
from pathlib import Path
from types import MethodType
from typing import TYPE_CHECKING

from cosim.errors import InputError
from cosim.report.writing import charts_of, up_to_date
from cosim.store.base import Stored

if TYPE_CHECKING:
    import plotly.graph_objects as go


class Plot:
    """A method that is the function of the same name in `cosim.report.<study>`, loaded on use."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, results: "Results | None", owner: type) -> "Callable[..., go.Figure]":
        if results is None:
            return lambda results, *args, **options: getattr(results, self._name)(*args, **options)
        return MethodType(getattr(charts_of(results), self._name), up_to_date(results))


class Results(Stored):
    """What the results of every study have: a summary, tables and charts, read from a folder."""

    @property
    def plot_names(self) -> list[str]:
        """The charts: each is a method `plot_<name>` that returns a Plotly figure."""
        members = (item for owner in type(self).__mro__ for item in vars(owner).items())
        return [name.removeprefix("plot_") for name, value in members if isinstance(value, Plot)]

    def save_plot(
        self,
        plot: "str | go.Figure",
        path: str | Path,
        *,
        width: int = 900,
        height: int | None = None,
    ) -> Path:
        """Save a chart as .png, .svg or .pdf. Give its name, or a figure from a `plot_` method."""
        from cosim.report.images import save_images

        if isinstance(plot, str):
            if (name := plot.removeprefix("plot_")) not in self.plot_names:
                raise InputError(f'no chart "{plot}". Choose from {", ".join(self.plot_names)}.')
            plot = getattr(self, f"plot_{name}")()
        target = Path(path).expanduser()
        save_images({target: plot}, width, height)
        return target

    def _repr_html_(self) -> str:
        from cosim.report.rendering import render_overview

        charts = charts_of(self)
        page = getattr(charts, "overview", charts.page)(up_to_date(self))
        return render_overview(page, tables=self.table_names, plots=self.plot_names)
