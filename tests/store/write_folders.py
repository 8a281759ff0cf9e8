"""Writes the archive of result folders that a release leaves for all later ones to open.

    python tests/store/write_folders.py tests/store/format2.zip

Run it with the Python of an installation of that release.
"""

import sys
import tempfile
import zipfile
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import cosim
from cosim.store.journal import Journal

STEPS, STOPPED_AFTER = 4, 2
RUNS = {
    "run": ("tiny", {}),
    "system": ("td", {"operator.offers": "interval"}),
    "schedules": ("td", {"operator.offers": "schedules", "controller.horizon_steps": 3}),
    "td_ac": ("td_ac", {}),
    "distributed": ("tiny", {"controller.coordination": "admm", "controller.horizon_steps": 2}),
}
QUIET = {"progress": False, "report": False}


def scenario(name, changes, steps=STEPS):
    if name != "tiny":  # a system's feeders each have their own controller
        changes = {
            f"feeders.*.{k}" if k.startswith("controller") else k: v for k, v in changes.items()
        }
    return cosim.load_scenario(name, {"time.steps": steps} | changes)


def stop_early(given, out):
    append = Journal.append

    def append_then_stop(journal, tables, steps, *rest):
        append(journal, tables, steps, *rest)
        if steps == STOPPED_AFTER:
            raise KeyboardInterrupt

    with patch.object(Journal, "append", append_then_stop), suppress(KeyboardInterrupt):
        cosim.run(given, out, **QUIET)


def write_folders(root):
    for kind, (name, changes) in RUNS.items():
        cosim.run(scenario(name, changes), root / kind, **QUIET)
        stop_early(scenario(name, changes), root / f"unfinished_{kind}")
    cosim.run(scenario("tiny", {"controller.method": "volt_var"}), root / "volt_var", **QUIET)
    cosim.compare([root / "run", root / "volt_var"], root / "compare", report=False)
    cosim.flex(scenario("tiny", {}, 2), root / "flex", schedules=1, pq=True, verify=4, **QUIET)
    cosim.validate(scenario("tiny", {}), root / "validate", samples=2, **QUIET)
    varied, short = {"storage.0.kwh": [300, 600]}, {"time.steps": 2}
    cosim.sweep("tiny", varied, root / "sweep", overrides=short, workers=1, **QUIET)


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as scratch,
        zipfile.ZipFile(sys.argv[1], "w") as archive,
    ):
        write_folders(Path(scratch))
        for path in sorted(filter(Path.is_file, Path(scratch).rglob("*"))):
            entry = zipfile.ZipInfo(path.relative_to(scratch).as_posix())
            archive.writestr(entry, path.read_bytes(), zipfile.ZIP_DEFLATED, 9)
