"""Puts a `Loading` into the engine: loads, sources, the clock and whatever follows a shape."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from cosim.grid.network import Loading, Network
from cosim.grid.opendss.syntax import quoted

_HOLDS_VOLTAGE = 3
# These need no new matrix, which an edit would have the engine build.
_SETTERS = {
    "pu": ("Vsources", "PU"),
    "irradiance": ("PVsystems", "Irradiance"),
    "kw": ("Generators", "kW"),
    "kvar": ("Generators", "kvar"),
    "cvrwatts": ("Loads", "CVRwatts"),
    "cvrvars": ("Loads", "CVRvars"),
}


def edit_commands(dss: Any, values: Mapping[tuple[str, str], float]) -> Iterator[str]:
    """The script for `Network.settings_of`."""
    for (element, key), value in values.items():
        text = f"edit {quoted(element)} {key}={value!r}"
        if key in ("kw", "kvar"):  # either would overwrite a generator's limits
            dss.Circuit.SetActiveElement(element)
            text += "".join(f" {k}={dss.Properties.Value(k)}" for k in ("maxkvar", "minkvar"))
        yield text


class Drive:
    """Writes only what differs from the last loading."""

    def __init__(self, dss: Any, network: Network) -> None:
        self._dss, self._network = dss, network
        self._load_mult, self._clock_h = dss.Solution.LoadMult(), dss.Solution.DblHour()
        self._load_indices = [load.Idx() for load in dss.Loads]
        self._regulating = [g.Idx() for g in dss.Generators if g.Model() == _HOLDS_VOLTAGE]
        self._loading = Loading()
        self._stated = self._values = network.settings_of(self._loading)
        self._setters: dict[tuple[str, str], tuple[Any, int, Any]] = {}
        for element, key in self._stated:
            if key in _SETTERS:
                elements = getattr(dss, _SETTERS[key][0])
                elements.Name(element.partition(".")[2])
                setter = getattr(elements, _SETTERS[key][1])
                self._setters[element, key] = elements, elements.Idx(), setter

    @property
    def has_regulating_generators(self) -> bool:
        return bool(self._regulating)

    def restart_generators(self) -> None:
        """One that holds a voltage would go on from the kvar of the last solution."""
        for index in self._regulating:
            self._dss.Generators.Idx(index)
            self._dss.Generators.kvar(0.0)

    def set(self, loading: Loading) -> None:
        last = self._loading
        self._set_loads(loading)
        if (loading.source_pu, loading.shaped) != (last.source_pu, last.shaped):
            self._set_values(self._network.settings_of(loading))
        if loading.clock_h != last.clock_h:
            self._dss.Solution.DblHour(
                self._clock_h if loading.clock_h is None else loading.clock_h
            )

    @contextmanager
    def as_stated(self) -> Iterator[None]:
        """For a while, the model's own values of all that can be set without a new matrix."""
        loading, values = self._loading, self._values
        self._set_loads(Loading())
        self._set_values(values | {place: self._stated[place] for place in self._setters})
        self.restart_generators()
        yield
        self._set_loads(loading)
        self._set_values(values)

    def _set_loads(self, loading: Loading) -> None:
        dss, last = self._dss, self._loading
        dss.Solution.LoadMult(self._load_mult * loading.scale)
        if (loading.load_factors, loading.kvar_factors) != (last.load_factors, last.kvar_factors):
            kva = self._network.load_kva(loading).tolist()
            for index, value in zip(self._load_indices, kva, strict=True):
                dss.Loads.Idx(index)
                dss.Loads.kW(value.real)
                dss.Loads.kvar(value.imag)
        self._loading = loading

    def _set_values(self, values: dict[tuple[str, str], float]) -> None:
        for (element, key), value in values.items():
            if (element, key) in self._setters:
                elements, index, setter = self._setters[element, key]
                elements.Idx(index)
                was_changed = self._dss.YMatrix.SystemYChanged()
                setter(value)
                self._dss.YMatrix.SystemYChanged(was_changed)
            elif value != self._values[element, key]:
                self._dss.Text.Command(f"edit {quoted(element)} {key}={value!r}")
        self._values = values
