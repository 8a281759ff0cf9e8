"""Reads and writes the file of a system, whose `[[feeders]]` refer to single-feeder scenarios."""

import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomli_w

from cosim.errors import InputError
from cosim.randomness import stream
from cosim.readers.series import ResolvedSeries
from cosim.scenario.document import apply_overrides, bundled_scenarios, find_scenario, read_document
from cosim.scenario.published_cases import RTS_PREFIX, SUFFIXES
from cosim.scenario.resolved import Scenario
from cosim.scenario.resolving import resolve_document
from cosim.scenario.saving import save_scenario
from cosim.scenario.schema.formats import FORMAT, defaults_of
from cosim.scenario.schema.operator import CONNECTION_KEYS, name_problem
from cosim.scenario.schema.system import SHARED_TABLES, Member, SystemSettings
from cosim.scenario.system import System
from cosim.scenario.validation import blaming, validated

MEMBERS = "feeders"
_CODE_KEYS = ("extend", "linear_model", "method", "policy", "python", "tracker")
_PATH_KEYS = ("case", "file", "master", *_CODE_KEYS)


def resolve_system(document: dict[str, Any], path: Path, overrides: Mapping[str, Any]) -> System:
    """An override that is not of the system's own keys reaches into its feeders."""
    stated = _apply(document, overrides)
    shared = _anchored({k: document[k] for k in SHARED_TABLES if k in document}, path.parent)
    # The system's format decides the operator's defaults, whatever format a feeder's file has.
    operator = {key: getattr(stated.operator, key) for key in defaults_of(FORMAT, "operator")}
    operator |= defaults_of(stated.format, "operator")
    shared["operator"] = operator | shared.get("operator", {})
    feeders, series = {}, dict[str, ResolvedSeries]()
    for index, member in enumerate(stated.feeders):
        key = f"{MEMBERS}[{index}]"
        if stated.operator.lines and (problem := name_problem(member.bus, stated.operator.buses)):
            raise InputError(f"{key}.bus: {problem}")
        feeder = _resolve_member(member, key, _copied(shared), path, stated.format, series)
        if case := feeder.parts.case:
            with blaming(f"{key}.bus"):
                case.buses.index(member.bus)
        # The feeder's own seed has placed its devices, so it is the feeder that was studied alone.
        seed = int(stream(stated.seed, f"feeder {member.name}").integers(2**62))
        settings = feeder.settings.model_copy(update={"seed": seed})
        feeders[member.name] = replace(feeder, settings=settings)
    if len({feeder.settings.controller.commit_steps for feeder in feeders.values()}) > 1:
        raise InputError(
            f"{MEMBERS}: controller.commit_steps differs among them, but one operator answers all "
            "at once. Set it alike, as with --set controller.commit_steps=1."
        )
    return System(stated.name or path.stem, path, feeders, stated.seed, stated.processes)


def save_system(system: System, folder: Path) -> None:
    """Write `scenario.toml`, and each feeder's whole scenario under `feeders/`."""
    document: dict[str, Any] = {"name": system.name, "seed": system.seed, MEMBERS: []}
    for index, (name, feeder) in enumerate(system.feeders.items()):
        home = folder / MEMBERS / str(index)
        home.mkdir(parents=True, exist_ok=True)
        save_scenario(feeder, home)
        member = {"name": name, "scenario": f"{MEMBERS}/{index}/scenario.toml"}
        member |= feeder.settings.operator.model_dump(
            include=set(CONNECTION_KEYS), exclude_defaults=True
        )
        document[MEMBERS].append(member)
        if feeder is system.farthest:
            saved = tomllib.loads((home / "scenario.toml").read_text(encoding="utf-8"))
            document |= {key: saved[key] for key in ("format", *SHARED_TABLES)}
            for key in CONNECTION_KEYS:
                document["operator"].pop(key, None)
            if feeder.parts.case:
                document["operator"]["case"] = f"{MEMBERS}/{index}/{saved['operator']['case']}"
            if isinstance(signal := document["operator"].get("signal"), dict):
                signal["file"] = f"{MEMBERS}/{index}/{signal['file']}"
            if policy := feeder.parts.policy:
                document["operator"]["policy"] = policy.save(folder, MEMBERS)
    document["processes"] = system.processes
    (folder / "scenario.toml").write_text(tomli_w.dumps(document), encoding="utf-8")


def _apply(document: dict[str, Any], overrides: Mapping[str, Any]) -> SystemSettings:
    """Put each override in the system's tables, or last in the `set` of the feeders it names."""
    inner: list[tuple[str, str, str, Any]] = []
    for key, value in overrides.items():
        parts = key.replace("[", ".").replace("]", "").split(".")
        if key == "format":  # of the system and of every feeder
            apply_overrides(document, {key: value})
        if key == "format" or parts[0] not in SystemSettings.model_fields:
            parts = [MEMBERS, "*", *parts]
        if parts[0] != MEMBERS or len(parts) < 3 or parts[2] in Member.model_fields:
            apply_overrides(document, {key: value})
        else:
            inner.append((key, parts[1], ".".join(parts[2:]), value))
    if isinstance(document[MEMBERS], dict):
        raise InputError(f"{MEMBERS}: write [[{MEMBERS}]], with double brackets, above each entry.")
    stated = validated(SystemSettings, document)
    changes = {member.name: dict(_dotted(member.set)) for member in stated.feeders}
    numbered = {str(index): name for index, name in enumerate(changes)}
    for key, which, inner_key, value in inner:
        names = [which if which in changes else numbered.get(which, which)]
        if which == "*":
            names = list(changes)
        elif problem := name_problem(names[0], list(changes)):
            raise InputError(f"{key}: {problem}")
        for name in names:
            changes[name].pop(inner_key, None)
            changes[name][inner_key] = value
    members = [member.model_copy(update={"set": changes[member.name]}) for member in stated.feeders]
    return stated.model_copy(update={MEMBERS: members})


def _dotted(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads an unquoted `feeder.load = 2` as nested tables. A series stays whole."""
    for key, value in table.items():
        if isinstance(value, dict) and value and "file" not in value:
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _anchored(value: Any, folder: Path, key: str = "") -> Any:
    """Make the paths written in the system's file absolute, as a feeder's folder is another."""
    parts = key.split(".")
    if isinstance(value, dict) and parts[-1] not in ("parameters", "model_parameters", "where"):
        return {name: _anchored(item, folder, f"{key}.{name}") for name, item in value.items()}
    if isinstance(value, list):
        return [_anchored(item, folder, key) for item in value]
    if not isinstance(value, str) or not (parts[-1] in _PATH_KEYS or parts[-2:-1] == ["files"]):
        return value
    origin = value.rpartition(":")[0] if parts[-1] in _CODE_KEYS else value
    # A bare word may name a published feeder, a policy or an installed module.
    is_word = parts[-1] != "file" and not origin.lower().endswith((".py", ".dss", *SUFFIXES))
    if value.startswith(("pvlib:", RTS_PREFIX)) or (is_word and not (folder / origin).is_file()):
        return value
    return str(folder / value.replace("\\", "/"))


def _copied(value: Any) -> Any:
    """New tables and lists around the same values, which may be a user's own objects."""
    if isinstance(value, dict):
        return {name: _copied(item) for name, item in value.items()}
    return [_copied(item) for item in value] if isinstance(value, list) else value


def _resolve_member(
    member: Member,
    key: str,
    shared: dict[str, Any],
    path: Path,
    version: int,
    series: dict[str, ResolvedSeries],
) -> Scenario:
    """`path` and `version` are the system's, and count for a scenario that is written in it."""
    folder = path.parent
    with blaming(f"{key}.scenario"):
        if isinstance(member.scenario, dict):
            document, label = {"format": version} | _copied(member.scenario), "this"
        else:
            beside = folder / member.scenario.replace("\\", "/")
            bundled = member.scenario in bundled_scenarios() and not beside.is_file()
            path = find_scenario(member.scenario if bundled else beside).resolve()
            document, label = read_document(path), path.name
        if MEMBERS in document:
            raise InputError(f"{label} is a system itself. Name a scenario of one feeder.")
    for name in member.set:
        if name.partition(".")[0] in SHARED_TABLES:
            raise InputError(
                f'feeder "{member.name}": {name}: all feeders share this. Set it on the system.'
            )
    try:
        apply_overrides(document, _anchored(member.set, folder))
        connection = member.model_dump(include=set(CONNECTION_KEYS), exclude_unset=True)
        operator = shared.get("operator", {}) | connection | {"bus": member.bus}
        document |= shared | {"operator": operator, "name": member.name}
        return resolve_document(document, path, series)
    except InputError as error:
        if str(error).partition(".")[0].partition(":")[0] in SHARED_TABLES:
            raise
        raise InputError(f'feeder "{member.name}" ({path.name}): {error}') from None
