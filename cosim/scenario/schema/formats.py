"""Scenario formats differ in their defaults, and in nothing else. The schema states format 1's."""

from typing import Any

FORMAT = 2
EVERY_DEVICE = "device"
DEFAULTS_OF_FORMAT_2: dict[str, dict[str, Any]] = {
    EVERY_DEVICE: {"balanced": True},
    "feeder": {"transformer_limits": True, "max_unbalance": 0.02},
    "controller": {"end_energy": "valued", "reactive_losses": "ignored"},
    "operator": {"offers": "schedules"},
}


def defaults_of(version: object, table: str) -> dict[str, Any]:
    """The keys of one table whose defaults in this format are not the schema's."""
    return DEFAULTS_OF_FORMAT_2.get(table, {}) if version == 2 else {}


def with_defaults(document: dict[str, Any], version: object) -> dict[str, Any]:
    """The tables of a scenario, with this format's defaults spelled out."""
    tables = {name: document.get(name, {}) for name in DEFAULTS_OF_FORMAT_2 if name != EVERY_DEVICE}
    return document | {
        name: defaults_of(version, name) | table
        for name, table in tables.items()
        if isinstance(table, dict) and (name != "feeder" or name in document)
    }
