"""The process that `probe_model` starts. It loads the bare engine and nothing else of cosim."""

import json
import os
import sys

from dss_python_backend import lib  # type: ignore[import-untyped]

_CONTROLS_DID_NOT_SETTLE = 485
# Damage to the engine's memory often shows only when it solves, or frees the circuit.
_EXERCISE = ("set mode=snapshot controlmode=off maxiterations=3", "solve", "clear")


def main(data_folder: str) -> None:
    """Run the commands given on standard input, and print each one's index before it runs."""
    os.chdir(data_folder)
    lib.DSS_Set_AllowEditor(False)
    lib.DSS_Set_AllowForms(False)
    lib.DSS_Set_DataPath(data_folder.encode())
    commands = json.load(sys.stdin) + [(text, True) for text in _EXERCISE]
    for index, (text, optional) in enumerate(commands):
        os.write(sys.stdout.fileno(), b"\ncommand %d\n" % index)
        lib.Text_Set_Command(text.encode())
        if lib.Error_Get_Number() not in (0, _CONTROLS_DID_NOT_SETTLE) and not optional:
            return


if __name__ == "__main__":
    main(sys.argv[1])
