"""The current and rating of each winding, against OpenDSS's own currents and the nameplates."""

import numpy as np
import pytest
from cases import make_scenario
from odd_models import REGULATOR, model

from cosim.grid.network import Loading

ROOT3 = 3**0.5
AUTO = "New AutoTrans.t phases={} buses=[{}] kvs=[{}] kvas=[900 900] xhx=4; "
NAMEPLATES_A = {
    "centre tap": (
        "New Transformer.t phases=1 windings=3 buses=[c.1.0 s.1.0 s.0.2] kvs=[7.2 0.12 0.12] "
        "kvas=[50 50 50] xhl=2 xht=2 xlt=1.4; New Load.leg phases=1 bus1=s.2 kv=0.12 kw=30",
        [50 / 7.2, 50 / 0.24, 50 / 0.24],
    ),
    "centre tap on a neutral wire": (
        "New Transformer.t phases=1 windings=3 buses=[c.1.2 s.1.4 s.4.2] kvs=[12.47 0.12 0.12] "
        "kvas=[50 25 25] xhl=2 xht=2 xlt=1.4; New Reactor.rod phases=1 bus1=s.4 r=5 x=0; "
        "New Load.leg phases=1 bus1=s.2.4 kv=0.12 kw=30",
        [50 / 12.47, 50 / 0.24, 50 / 0.24],
    ),
    "three windings": (
        "New Transformer.t windings=3 buses=[c d e] conns=[delta wye delta] kvs=[12.47 4.16 0.48] "
        "kvas=[900 600 300]; New Load.d phases=1 bus1=d.2 kv=2.4 kw=150; "
        "New Load.e bus1=e conn=delta kv=0.48 kw=90",
        np.repeat([900 / 12.47, 600 / 4.16, 300 / 0.48], 3) / ROOT3,
    ),
    "open delta": (
        "New Transformer.t phases=1 buses=[c.1.2 d.1.2] conns=[delta delta] kvs=[12.47 0.48] "
        "kvas=[75 75]; New Transformer.u like=t buses=[c.3.2 d.3.2]; "
        "New Load.d bus1=d conn=delta kv=0.48 kw=90",
        [75 / 12.47, 75 / 0.48] * 2,
    ),
    "regulator": (REGULATOR, [500 / 12.47 / ROOT3] * 6),
    "autotransformer": (
        AUTO.format(3, "c d", "12.47 4.16") + "New Load.d phases=1 bus1=d.2 kv=2.4 kw=200",
        np.repeat([900 / 12.47, 900 / 4.16], 3) / ROOT3,
    ),
    "regulating autotransformer": (
        AUTO.format(1, "c.2 d.2", "7.2 2.4") + "New Load.d phases=1 bus1=d.2 kv=2.4 kw=200; "
        "New RegControl.r transformer=t winding=2 vreg=126 ptratio=20",
        [900 / 7.2, 900 / 2.4],
    ),
}


@pytest.mark.parametrize("name", NAMEPLATES_A)
def test_each_winding_has_opendss_current_and_its_own_rating(tmp_path, plain_opendss, name):
    text, nameplates_a = NAMEPLATES_A[name]
    feeder = make_scenario(tmp_path, model(text)).open_feeder()
    neutral = feeder.settings
    feeder.settle(Loading())
    assert (feeder.settings != neutral) == ("regulat" in name)
    dss = plain_opendss(tmp_path / "feeder.dss")
    dss("set tolerance=1e-9 maxiterations=99 maxcontroliter=99\nsolve")
    amps = []
    for element in dict.fromkeys(winding.element for winding in feeder.network.windings):
        dss.Circuit.SetActiveElement(element)
        by_terminal = np.reshape(dss.CktElement.Currents(), (dss.CktElement.NumTerminals(), -1))
        amps += [*by_terminal.view(complex)[:, : dss.CktElement.NumPhases()].ravel()]
    windings = feeder.watch.windings
    assert feeder.solve(Loading()).reading.phasors[windings] == pytest.approx(amps, abs=2e-3)
    assert feeder.watch.rating_a[windings] == pytest.approx(1.1 * np.array(nameplates_a))
