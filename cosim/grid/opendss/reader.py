"""Flattens a master and the files it names into the commands that build its circuit."""

import hashlib
import math
import os
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from cosim.errors import InputError, did_you_mean
from cosim.grid.opendss import files, policy, syntax
from cosim.grid.opendss.syntax import Parameter
from cosim.readers.text import read_bytes

MAX_NESTING = 50
MAX_LINES = 5_000_000
MAX_FEEDER_BUSES = 200_000
_NAMED_BUS = re.compile(r"""\bbus[12]?[ \t]*=[ \t]*["']?([^ \t.,"']+)""")
_ARRAY_FILE = re.compile(r"""[(\[{"'][ \t]*(file|sng\w*|dbl\w*)[ \t]*=""", re.IGNORECASE)


class ScriptCommand(NamedTuple):
    """One line for the engine. An `optional` one cannot affect the power flow, and may fail."""

    text: str
    file: str
    line: int
    optional: bool = False

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.line}"


class _PlacedError(InputError):
    """An error whose message already names the script's file and line."""


class ScriptReader:
    """Follows a script as OpenDSS would, without running anything."""

    def __init__(self, master: Path) -> None:
        self.data_files: dict[str, bytes] = {}
        self._root = self._folder = master.parent
        self._commands: list[ScriptCommand] = []
        self._meter_rows: set[int] = set()
        self._coordinates: list[ScriptCommand] = []
        self._verbs_used: set[str] = set()
        self._places_of_note: dict[str, list[str]] = {}
        self._variables: dict[str, str] = {}
        self._open_files: list[Path] = []
        self._lines_read = 0
        self._file, self._line = master.name, 0
        self._element_class = ""
        self._mode = ""  # empty in snapshot mode
        self._has_circuit = False
        self._defined: Counter[str] = Counter()
        self._buses: set[str] = set()
        self._allows_duplicates = False
        self.renamed: list[str] = []
        self._read_script(master)
        if not self._has_circuit:
            raise InputError(
                f'{master} defines no circuit. Name the master file: the one with "New Circuit".'
            )

    def commands(self) -> tuple[ScriptCommand, ...]:
        """The commands to run. Meters stay only where a command needs their zones."""
        needs_zones = not self._verbs_used.isdisjoint(policy.USING_METER_ZONES)
        kept = []
        for row, command in enumerate(self._commands):
            if needs_zones or row not in self._meter_rows:
                kept.append(command)
            elif "interpolate" in self._verbs_used:
                kept.append(command._replace(optional=True))
        if self._coordinates:  # last, so that they reach every bus
            while kept[-1].text == "makebuslist":  # as in a script that cosim wrote
                kept.pop()
            kept += [self._coordinates[0]._replace(text="makebuslist"), *self._coordinates]
        return tuple(kept)

    def notes(self) -> tuple[str, ...]:
        """One line for each kind of thing that was skipped or repaired."""
        return tuple(
            f"{first}{f' and {len(others)} more' if others else ''}: {note}"
            for note, (first, *others) in self._places_of_note.items()
        )

    def _here(self, text: str, optional: bool = False) -> ScriptCommand:
        return ScriptCommand(text, self._file, self._line, optional)

    def _keep(self, text: str) -> None:
        self._commands.append(self._here(text))

    def _note(self, note: str) -> None:
        self._places_of_note.setdefault(note, []).append(self._here("").place)

    def _value(self, parameter: Parameter | None) -> str:
        return syntax.expand(parameter.value, self._variables) if parameter else ""

    def _first_value(self, text: str) -> str:
        return self._value(next(syntax.parameters(text), None))

    def _shown(self, path: Path) -> str:
        try:
            return Path(os.path.relpath(path, self._root)).as_posix()
        except ValueError:  # on another drive
            return path.as_posix()

    def _read_script(self, path: Path) -> None:
        if path.resolve() in self._open_files:
            raise InputError(f"{self._shown(path)} redirects to itself in a loop. Break the loop.")
        if len(self._open_files) >= MAX_NESTING:
            raise InputError(f"redirects are nested more than {MAX_NESTING} deep. Flatten them.")
        lines = files.read_lines(path)
        self._lines_read += len(lines)
        if self._lines_read > MAX_LINES:
            raise InputError(f"the model has more than {MAX_LINES:,} lines. Use a part of it.")
        self._open_files.append(path.resolve())
        self._folder = path.parent
        shown, in_comment = self._shown(path), False
        for number, line in enumerate(lines, start=1):
            self._file, self._line = shown, number
            if in_comment or line.lstrip().startswith("/*"):
                in_comment = "*/" not in line
            elif text := syntax.without_comment(line):
                try:
                    self._read_command(text)
                except _PlacedError:
                    raise
                except InputError as error:
                    raise _PlacedError(f"{shown}, line {number}: {error}") from None
        if in_comment:
            self._note('a "/*" comment is never closed, so it hides the rest of the file.')
        self._open_files.pop()

    def _read_command(self, text: str) -> None:
        first = next(syntax.parameters(text), None)
        if first is None:
            return
        if first.name:  # `Class.name.property=value`, or a property of the active element
            element = first.name.rpartition(".")[0]
            self._select_class(element)
            if element and self._element_class in policy.WITH_SPECIAL_PROPERTIES:
                self._keep_properties("edit", f"{element} {text[len(element) + 1 :]}")
            else:
                self._keep_properties("", text)
        elif word := self._value(first):
            self._dispatch(word, text[first.end :])

    def _dispatch(self, word: str, rest: str) -> None:
        verb = syntax.COMMAND_OF.get(word.lower(), "")
        verb = policy.SYNONYMS.get(verb, verb)
        self._verbs_used.add(verb)
        if verb in policy.NAMING_AN_ELEMENT:
            self._select_class(self._first_value(rest))
            self._keep_properties(verb, self._named_apart(rest) if verb == "new" else rest)
        elif verb == "~":
            self._keep_properties(verb, rest)
        elif verb in ("redirect", "compile"):
            self._redirect(rest, stay_there=verb == "compile")
        elif verb == "cd":
            self._change_folder(self._first_value(rest))
        elif verb == "set":
            self._set_options(rest)
        elif verb in policy.SOLVING:
            self._solve(verb, rest)
        elif verb == "var":
            self._variables |= {p.name: self._value(p) for p in syntax.parameters(rest) if p.name}
            self._keep(f"var {rest}")
        elif verb == "clear":
            self._mode, self._has_circuit, self._coordinates = "", False, []
            self._defined.clear()
            self._buses.clear()
            self._allows_duplicates = False
            self._keep(verb)
        elif verb in policy.READING_COORDINATES:
            self._read_coordinates(verb, rest)
        elif verb in policy.MOVING_COORDINATES:
            self._coordinates.append(self._here(f"{verb} {rest}".strip(), optional=True))
        elif verb in policy.PASSED_ON:
            if verb == "updatestorage" and rest:
                self._note(
                    f'OpenDSS reads "{word}" as UpdateStorage, which ignores the rest of the line. '
                    'To change an element, write "Edit".'
                )
            self._keep(f"{verb} {rest}".strip())
        elif verb:
            self._note(f'skipped "{verb}", which the power flow does not need.')
        else:
            hint = did_you_mean(word, syntax.COMMANDS) or ' Start a comment with "!".'
            raise InputError(f'"{word[:60]}" is not an OpenDSS command.{hint}')

    def _select_class(self, element: str) -> None:
        if "." in element:
            self._element_class = element.partition(".")[0].lower()
            self._has_circuit |= self._element_class == "circuit"

    def _named_apart(self, text: str) -> str:
        """OpenDSS finds only the first element of a name, so a later one loses nothing by this."""
        first = next(syntax.parameters(text), None)
        element = self._value(first)
        self._defined[element.lower()] += 1
        number = self._defined[element.lower()]
        is_element = "." in element and self._element_class not in policy.WITHOUT_TERMINALS
        if first is None or number == 1 or not self._allows_duplicates or not is_element:
            return text
        self.renamed.append(f"{element}#{number}")
        self._note('gave an element whose name was taken an ending such as "#2".')
        return f"{syntax.quoted(self.renamed[-1])} {text[first.end :]}"

    def _find_file(self, text: str, suffix: str = "") -> Path:
        """The file named at the start of `text`, which may lack its quotes or its suffix."""
        name = self._first_value(text)
        for folder in (self._folder, self._open_files[-1].parent):
            for spelling in (name, name + suffix, text):
                if (path := files.find_path(spelling, folder)) and path.is_file():
                    return path
        if path := files.find_moved(name, self._folder):
            self._note("an absolute path does not exist; took the file from the model's folder.")
            return path
        hint = files.suggestion(name, self._folder) or " Add the file or correct the path."
        raise InputError(f'there is no file "{name}" in {self._folder}.{hint}')

    def _redirect(self, text: str, stay_there: bool) -> None:
        folder, path = self._folder, self._find_file(text, ".dss")
        self._read_script(path)
        self._folder = path.parent if stay_there else folder

    def _change_folder(self, name: str) -> None:
        if (path := files.find_path(name, self._folder)) and path.is_dir():
            self._folder = path
        else:
            self._note(f'there is no folder "{name}"; stayed in the current one.')

    def _set_options(self, text: str) -> None:
        option = ""
        for parameter in syntax.parameters(text):
            if parameter.name:
                option = syntax.OPTION_OF.get(parameter.name, "")
            else:  # a bare value sets the next option in the engine's list
                following = dict(zip(("", *syntax.OPTIONS), syntax.OPTIONS, strict=False))
                option = following.get(option, "")
            if not option:
                word = parameter.name or parameter.value
                hint = did_you_mean(word, syntax.OPTIONS) or " Remove it."
                raise InputError(f'"{word}" is not an option of this OpenDSS engine.{hint}')
            if not parameter.value:  # the engine stops at an empty value
                return
            self._set_option(option, parameter)

    def _set_option(self, option: str, parameter: Parameter) -> None:
        value = self._value(parameter)
        if option in ("element", "object"):
            self._select_class(value)
        elif option in ("type", "class"):
            self._element_class = value.lower()
        elif option == "allowduplicates":
            self._allows_duplicates = value.lower().startswith(("y", "t"))
        elif option == "mode":
            self._mode = "" if value.lower().startswith("s") else value
        if option == "datapath":
            self._change_folder(value)
        elif option == "mode" and self._mode:
            self._note(f'skipped "mode={value}": the circuit stays in snapshot mode.')
        elif option not in policy.KEPT_OPTIONS:
            self._note("skipped an option for reports, plots, logs or parallel runs.")
        elif option in ("element", "object"):
            self._keep_properties("set", f"{option}={parameter.raw}")
        else:
            self._keep(f"set {option}={self._with_array_file(parameter)}")

    def _solve(self, verb: str, options: str) -> None:
        self._set_options(options)
        if self._mode:
            self._note(
                f'skipped a solve in mode "{self._mode}": taps, switches and storage '
                "start as they were before it."
            )
        else:
            self._keep(verb)

    def _keep_properties(self, verb: str, text: str) -> None:
        if self._element_class == "monitor":
            self._note("skipped a monitor, which the power flow does not need.")
            return
        if self._element_class in policy.WITH_SPECIAL_PROPERTIES and verb != "set":
            text = policy.with_special_names(self._element_class, text, verb not in ("", "~"))
        if self._element_class in policy.WITH_SPECIAL_PROPERTIES or _ARRAY_FILE.search(text):
            parts = (self._rewritten(text, found).strip() for found in syntax.parameters(text))
            text = " ".join(filter(None, parts))
        self._buses.update(_NAMED_BUS.findall(text.lower()))
        if len(self._buses) > MAX_FEEDER_BUSES:  # before the engine spends minutes on them
            raise InputError(f"the model has more than {MAX_FEEDER_BUSES:,} buses. Use a part.")
        if self._element_class in policy.METERS:
            self._meter_rows.add(len(self._commands))
        self._keep(f"{verb} {text.strip()}".strip())

    def _rewritten(self, text: str, parameter: Parameter) -> str:
        """The property, made to read only the model's copy of a file and to write or run none."""
        special = policy.special_property(self._element_class, parameter.name)
        value = self._value(parameter).lower()
        if special in policy.LIBRARY_PROPERTIES and value not in ("", "none"):
            raise InputError(
                f"{special}={parameter.raw} loads a program library, which cosim never runs. "
                "Use one of OpenDSS's built-in models."
            )
        if special in policy.FILE_PROPERTIES:
            raw = self._store_file(parameter.raw, binary=special in policy.BINARY_FILES)
        elif special in ("debugtrace", "memorymapping") and value.startswith(("y", "t")):
            self._note(f'turned off "{special}", which holds a file open.')
            raw = "no"
        elif special == "action" and self._element_class == "fuse":
            # The engine's own handling writes six states into room for three, and crashes later.
            self._note('wrote a fuse\'s "action" as "state", since "action" crashes the engine.')
            state = {"o": "open", "c": "closed"}.get(value[:1], value)
            return f"state=[{state} {state} {state}]"
        elif special == "action" and value.startswith(("d", "s", "z")):
            self._note('skipped an "action" that saves a file.')
            return ""
        elif (raw := self._with_array_file(parameter)) == parameter.raw:
            return text[parameter.start : parameter.end]
        return f"{parameter.name}={raw}" if parameter.name else raw

    def _with_array_file(self, parameter: Parameter) -> str:
        """The value, with the file of an array such as `(file=a.csv col=2)` stored and renamed."""
        if not _ARRAY_FILE.match(parameter.raw):
            return parameter.raw
        inner = parameter.value
        source, *others = syntax.parameters(inner)
        options = [other for other in others if other.name]
        name = inner[: options[0].start if options else None].partition("=")[2].strip(" \t,")
        stored = self._store_file(name, binary=source.name != "file")
        return f"({source.name}={stored}{''.join(f' {o.name}={o.raw}' for o in options)})"

    def _store_file(self, text: str, binary: bool) -> str:
        path = self._find_file(text)
        if binary:
            return self._store(path, read_bytes(path))
        return self._store(path, ("\n".join(files.read_lines(path)).rstrip() + "\n").encode())

    def _store(self, path: Path, content: bytes) -> str:
        """Keep `content` under a name that is safe on every system and unique to it."""
        prefix = f"data_{hashlib.sha256(content).hexdigest()[:12]}_"
        name = prefix + re.sub(r"[^a-z0-9.]+", "_", path.name.lower().removeprefix(prefix))[-40:]
        self.data_files[name] = content
        return name

    def _read_coordinates(self, verb: str, text: str) -> None:
        try:
            path = self._find_file(text)
            lines = files.read_lines(path)
        except InputError as error:
            self._note(f"skipped the bus coordinates: {error}")
            return
        rows = [_coordinate_row(line) for line in lines if syntax.without_comment(line)]
        if bad_rows := rows.count(""):
            self._note(f"skipped {bad_rows} line(s) of {path.name} that are not a bus, x and y.")
        if content := "".join(rows):
            stored = self._store(path, content.encode())
            self._coordinates.append(self._here(f"{verb} {stored}", optional=True))


def _coordinate_row(line: str) -> str:
    """A line of a coordinates file in its plainest form; empty if it is malformed."""
    try:
        bus, x, y, *_ = syntax.parameters(line)
        finite = math.isfinite(float(x.value) + float(y.value))
    except ValueError:
        return ""
    return f"{bus.raw},{x.value},{y.value}\n" if finite else ""
