"""Compiles a model in a throw-away process, where an engine crash harms nothing."""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from cosim.errors import RunError
from cosim.grid.opendss.model import FeederModel, write_data_files
from cosim.supervisor import crash_cause, crash_message

_CHILD = Path(__file__).with_name("probe_child.py")
_survived: set[str] = set()


def probe_model(model: FeederModel) -> None:
    """Raise RunError if the model crashes the engine. Other faults are left to `open_circuit`."""
    if model.digest in _survived:
        return
    commands = [(command.text, command.optional) for command in model.commands]
    with tempfile.TemporaryDirectory(prefix="cosim-", ignore_cleanup_errors=True) as folder:
        write_data_files(model, Path(folder))
        # By path, because importing this package would take longer than the probe itself.
        child = subprocess.run(
            [sys.executable, "-P", _CHILD, folder],
            input=json.dumps(commands).encode(),
            capture_output=True,
            check=False,
        )
    started = re.findall(rb"^command (\d+)", child.stdout, re.MULTILINE)
    if started and (cause := crash_cause(child.returncode)):
        index = int(started[-1])
        place = model.commands[index].place if index < len(commands) else model.name
        raise RunError(crash_message(cause, place))
    _survived.add(model.digest)
