"""A script with which plain OpenDSS solves one state of a feeder."""

from collections.abc import Sequence

from cosim.arrays import Complexes
from cosim.grid.network import Loading, Network, Port
from cosim.grid.opendss.circuit import build_circuit
from cosim.grid.opendss.controls import Settings, setting_commands
from cosim.grid.opendss.drive import edit_commands
from cosim.grid.opendss.engine import device_commands
from cosim.grid.opendss.model import FeederModel
from cosim.grid.opendss.syntax import comment, quoted


def snapshot_script(
    model: FeederModel,
    network: Network,
    loading: Loading,
    settings: Settings,
    ports: Sequence[Port],
    kva: Complexes,
    owners: Sequence[str],
) -> list[str]:
    """It needs the model's data files beside it. `owners` names the device on each port."""
    dss, script = build_circuit(model)
    lines = script if script[0] == "clear" else ["clear", *script]
    lines += ["", "! The step's load", f"set loadmult={dss.Solution.LoadMult() * loading.scale!r}"]
    if loading.load_factors:
        lines += [
            f"edit {quoted('Load.' + load.name)} kw={power.real!r} kvar={power.imag!r}"
            for load, power in zip(network.loads, network.load_kva(loading).tolist(), strict=True)
        ]
    if loading.source_pu is not None or loading.shaped:
        lines += edit_commands(dss, network.settings_of(loading))
    lines += ["", "! Regulators and capacitors", *setting_commands(settings)]
    lines += ["", "! The devices: a generator on each port"]
    generators = device_commands(dss, network, ports, kva)
    lines += [f"{line}  {comment(owner)}" for line, owner in zip(generators, owners, strict=True)]
    return [*lines, "", "solve"]
