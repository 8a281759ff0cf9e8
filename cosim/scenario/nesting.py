"""How deep a scenario's tables and lists may lie within each other."""

from collections.abc import Mapping

from cosim.errors import InputError

MAX_DEPTH = 50
TOO_DEEP = f"tables and lists are nested more than {MAX_DEPTH} deep. Flatten them."


def check_depth(value: object, place: str) -> None:
    """Level by level, so that neither depth nor a table that holds itself can exhaust the stack."""
    level = [value]
    for _ in range(MAX_DEPTH + 1):
        containers = {id(item): item for item in level if isinstance(item, Mapping | list | tuple)}
        if not containers:
            return
        level = [
            item
            for container in containers.values()
            for item in (container.values() if isinstance(container, Mapping) else container)
            if type(item) is not float
        ]
    raise InputError(f"{place}: {TOO_DEEP}")
