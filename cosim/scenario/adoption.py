"""Turns the model's own PV systems and batteries into controlled devices."""

import warnings
from collections.abc import Collection

from cosim.devices import KINDS
from cosim.errors import CosimWarning, InputError
from cosim.grid.network import Network
from cosim.grid.opendss.model import FeederModel, without_elements
from cosim.grid.opendss.resources import read_resources
from cosim.readers.tables import listing
from cosim.scenario.entries import make_entry
from cosim.scenario.placement import Entry, live_ports, spell_ports


def adopt(
    model: FeederModel, network: Network, kinds: Collection[str]
) -> tuple[FeederModel, list[Entry]]:
    """The model with those elements switched off, and the devices that take their place."""
    resources = [resource for resource in read_resources(model) if resource.kind in kinds]
    if not resources:
        raise InputError(f"{model.name} has no {' or '.join(kinds)} element. Remove this key.")
    entries, left = [], []
    for element, kind, ports, ratings in resources:
        live = live_ports(ports, network)
        if live and ratings["kw"] > 0:
            table = {"name": element, "balanced": True, **spell_ports(live, network), **ratings}
            entries.append(make_entry(element, kind, table, KINDS))
        else:
            left.append(element)
    if left:
        message = f"feeder.adopt: left in the background, as dead or unrated: {listing(left)}."
        warnings.warn(message, CosimWarning, stacklevel=2)
    return without_elements(model, [entry.key for entry in entries]), entries
