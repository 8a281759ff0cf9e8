import pytest
from cases import STIFF, make_scenario

import cosim


@pytest.fixture
def flex(tmp_path):
    """Builds a format 2 scenario from tables, and studies it with the options."""

    def study(dss=STIFF, method="ac", options=None, **tables):
        controller = {"method": method} | tables.pop("controller", {})
        scenario = make_scenario(tmp_path, dss, controller=controller, **{"format": 2} | tables)
        return cosim.flex(scenario, progress=False, **{"report": False} | (options or {}))

    return study


@pytest.fixture
def solved(plain_opendss, tmp_path):
    """The feeder of `flex` in plain OpenDSS, with rows of set-points as constant powers."""

    def solve(setpoints):
        dss = plain_opendss(tmp_path / "feeder.dss")
        for number, row in enumerate(setpoints.itertuples()):
            dss.Circuit.SetActiveBus(row.port.split(".")[0])
            dss(
                f"New Load.device{number} bus1={row.port} phases=1 kv={dss.Bus.kVBase()} "
                f"kw={-row.p_kw} kvar={-row.q_kvar} vminpu=0.5 vmaxpu=1.5"
            )
        dss("Set tolerance=1e-9 maxiterations=200\nSolve")
        return dss

    return solve
