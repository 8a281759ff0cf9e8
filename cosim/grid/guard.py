"""Checks on loading that cosim solves the circuit that the script describes."""

import warnings
from dataclasses import replace
from typing import NoReturn

import numpy as np

from cosim.errors import CosimWarning, InputError
from cosim.grid.feeder import Feeder
from cosim.grid.network import Loading, Network
from cosim.grid.opendss.as_written import AsWritten, solve_as_written
from cosim.grid.opendss.engine import PowerFlowError
from cosim.grid.opendss.extract import read_network
from cosim.grid.opendss.iteration import LOOSE_PU, TIGHT_PU
from cosim.grid.opendss.model import FeederModel
from cosim.readers.tables import listing

VOLTAGE_PU = 2e-4
POWER_SHARE, POWER_FLOOR_KVA = 2e-4, 0.05


def checked_network(model: FeederModel) -> Network:
    """The model's network, with what its power flow can reach. Warns of what is not reproduced."""
    network = read_network(model)
    feeder = Feeder(model, network, ())
    convergence = feeder.learn_convergence()
    notes, doubts = list(network.notes), list(network.warnings)
    if convergence.stalls:
        notes.append(
            f"its power flow stalls short of {TIGHT_PU:g} pu, so each is solved to "
            f"{LOOSE_PU:g} pu and {convergence.further_iterations} iterations more"
        )
    if written := solve_as_written(model, network):
        notes.append(_compare(model.name, feeder, written))
        if written.tripped:
            doubts.append(
                f"{listing(written.tripped, 5)}: opened by protection when the script is solved at "
                "its own load, and open at every step."
            )
    else:
        doubts.append(
            "OpenDSS finds no solution for the script as it stands, so cosim's circuit could not "
            "be compared with it."
        )
    for doubt in doubts:
        warnings.warn(f"{model.name}: {doubt}", CosimWarning, stacklevel=2)
    return replace(network, notes=tuple(notes), warnings=tuple(doubts), convergence=convergence)


def _compare(name: str, feeder: Feeder, written: AsWritten) -> str:
    """Raise an error that names the largest difference, or say how close the two are."""
    network, loading = feeder.network, Loading()

    def refuse(difference: str) -> NoReturn:
        raise InputError(
            f"{name}: cosim does not reproduce this model: {difference}. Look for an unusual "
            "element or option there, and replace or disable it."
        )

    feeder.hold(written.settings)
    try:  # from the same side of any load that jumps at a voltage limit
        point = feeder.solve(loading, start_volts=written.volts)
    except PowerFlowError:
        refuse("OpenDSS solves the script, but cosim's power flow of it does not converge")
    theirs = feeder.watch.read(written.volts, written.import_kva)
    apart_pu = np.abs(point.reading.voltage_pu - theirs.voltage_pu)
    if apart_pu.max(initial=0) > VOLTAGE_PU:
        worst = int(apart_pu.argmax())
        refuse(
            f"the voltage at {feeder.watch.voltage_names[worst]} is "
            f"{theirs.voltage_pu[worst]:.4f} pu in OpenDSS and "
            f"{point.reading.voltage_pu[worst]:.4f} pu in cosim"
        )
    size_kva = max(abs(written.import_kva), sum(abs(x.kw * x.multiplier) for x in network.loads))
    allowed_kva = POWER_FLOOR_KVA + POWER_SHARE * size_kva
    source_amps = network.norton_amps(loading) - network.source_admittance @ written.volts
    imports = {
        "power flow": complex(point.reading.import_kw, point.reading.import_kvar),
        "network equations": complex(written.volts @ source_amps.conj()) / 1e3,
    }
    for where, kva in imports.items():
        if not abs(kva - written.import_kva) <= allowed_kva:
            refuse(
                f"the import is {_spelled(written.import_kva)} in OpenDSS and {_spelled(kva)} in "
                f"cosim's {where}; the voltages differ most at "
                f"{feeder.watch.voltage_names[apart_pu.argmax()]}"
            )
    left_kva = np.abs(written.volts * (feeder.admittance @ written.volts - written.injected_amps))
    if not left_kva.max() / 1e3 <= allowed_kva:
        refuse(
            f"its network equations miss {left_kva.max() / 1e3:.4g} kVA at node "
            f"{network.node_names[left_kva.argmax()]}"
        )
    return (
        f"agrees with the script as written, which imports {written.import_kva.real:,.1f} kW: "
        f"within {abs(imports['power flow'] - written.import_kva):.3f} kVA and "
        f"{apart_pu.max(initial=0):.6f} pu"
    )


def _spelled(kva: complex) -> str:
    return f"{kva.real:,.2f} kW and {kva.imag:,.2f} kvar"
