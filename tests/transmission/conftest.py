import pytest
import tomli_w
from cases import battery, write_scenario

import cosim
from cosim.store.recorder import Recorder


@pytest.fixture(scope="session")
def write_system():
    """Two stiff feeders of 300 kW, whose batteries offer 100 kW either way and idle at base."""

    def write(folder, member=None, steps=4, **tables):
        devices = {"storage": [battery(kwh=2000)], "controller": {"horizon_steps": 3}}
        write_scenario(folder / "member", **devices | (member or {}))
        document = {
            "time": {"start": "2023-07-17 09:00", "step_minutes": 60, "steps": steps},
            "market": {"energy_price": 0, "reg_up_price": 10, "reg_down_price": 10},
            "feeders": [{"name": n, "scenario": "member/case.toml"} for n in ("north", "south")],
        }
        path = folder / "system.toml"
        path.write_text(tomli_w.dumps(document | tables), encoding="utf-8")
        return path

    return write


@pytest.fixture
def stop_and_resume(monkeypatch):
    """Fail in one step, and go on from the scenario that the folder keeps."""

    def run(scenario, out, failing_step):
        record = Recorder.record

        def failing(self, step, reports):
            if step == failing_step:
                raise cosim.RunError("stopped on purpose.")
            return record(self, step, reports)

        with monkeypatch.context() as patch, pytest.raises(cosim.RunError, match="on purpose"):
            patch.setattr(Recorder, "record", failing)
            cosim.run(scenario, out, progress=False, report=False)
        assert cosim.load_results(out).summary["steps"] == failing_step
        return cosim.run(out / "scenario.toml", out, resume=True, progress=False, report=False)

    return run


@pytest.fixture
def pglib(shared, monkeypatch):
    """Published cases are found in this folder, and never downloaded."""
    monkeypatch.setenv("COSIM_DATA", str(shared / "data"))
    return shared / "data/transmission/pglib-opf"
