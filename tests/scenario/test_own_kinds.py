"""Device kinds of the user's own, and fleets from tables."""

import pickle
import subprocess
import sys

import pandas as pd
import pytest
from cases import battery, make_scenario, run_quietly

import cosim
from cosim.scenario.saving import save_scenario

HEATERS = '''
from cosim.devices.base import DeviceKind, DeviceModel, DeviceSpec, Outcome

class HeaterSpec(DeviceSpec):
    kw: float
    """The most it draws."""

class Heaters(DeviceKind[HeaterSpec]):
    spec = HeaterSpec

    @property
    def port_kva(self):
        return self.per_port("kw")

    def model(self, power, given):
        return DeviceModel([power.p_kw <= 0, power.p_kw >= -self.port_kva[None], power.q_kvar == 0])

    def apply(self, state, p_kw, q_kvar, now):
        return Outcome(p_kw.clip(-self.port_kva, 0), 0 * q_kvar)
'''


def with_heaters(folder, source=HEATERS, reference="heaters.py:Heaters", name="heater"):
    (folder / "heaters.py").write_text(source)
    return make_scenario(folder, kinds={name: reference}, heater=[{"bus": "b", "kw": 30}])


def test_an_own_kind_runs_and_its_folder_repeats_the_run_without_the_file(tmp_path):
    scenario = with_heaters(tmp_path)
    steps = run_quietly(scenario, tmp_path / "out").steps
    assert steps.lower_kw.tolist() == pytest.approx([300, 300], abs=0.1)
    assert steps.upper_kw.tolist() == pytest.approx([330, 330], abs=0.1)
    (tmp_path / "heaters.py").unlink()
    assert cosim.load_scenario(tmp_path / "out").digest == scenario.digest
    assert with_heaters(tmp_path, HEATERS.replace("0 * q", "1 * q")).digest != scenario.digest


def test_an_own_kind_travels_to_a_process_that_lacks_its_file(tmp_path):
    fleet = with_heaters(tmp_path).fleet
    (tmp_path / "heaters.py").unlink()
    program = (
        "import pickle, sys; spec, kind = pickle.load(sys.stdin.buffer); "
        "print(spec.kw, isinstance(spec, kind.spec))"
    )
    sent = pickle.dumps((fleet.devices[0].spec, fleet.kinds["heater"]))
    done = subprocess.run([sys.executable, "-c", program], input=sent, capture_output=True)
    assert done.stdout.split() == [b"30.0", b"True"], done.stderr


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reference": "heaters.py"}, "file.py:Name"),
        ({"reference": "heater.py:Heaters"}, 'no file "heater.py".*Did you mean "heaters.py"'),
        ({"reference": "heaters.py:Heatrs"}, 'Did you mean "Heaters"'),
        ({"reference": "heaters.py:HeaterSpec"}, "subclass of cosim.devices.base.DeviceKind"),
        ({"reference": "no_such_package.module:Heaters"}, "ModuleNotFoundError"),
        ({"source": "x = 1\ny = 1 / 0"}, "heaters.py, line 2: ZeroDivisionError"),
        ({"source": "x = (\n"}, "heaters.py, line 1: SyntaxError"),
        ({"source": HEATERS.replace("def apply", "def other")}, "must define apply"),
        ({"name": "storage"}, "kinds.storage: cosim uses this name"),
    ],
)
def test_faulty_code_is_named(tmp_path, changes, message):
    with pytest.raises(cosim.InputError, match=message):
        with_heaters(tmp_path, **changes)


def with_table(folder, text, **keys):
    (folder / "fleet.csv").write_text(text, encoding="cp1252")
    return make_scenario(folder, fleet=[{"file": "Fleet.csv", **keys}], storage=[battery()])


def test_a_table_gives_devices_of_several_kinds(tmp_path):
    text = (
        "Our fleet\n\nKind;Name;Bus;Conn;kW;kWh;Initial SOC;plant.kwh;Notes\n"
        "Storage;007;B.1.2;DELTA;2,5;;80%;9;new\nPV;Café;b.3;Wye;4;;;;\n"
    )
    scenario = with_table(tmp_path, text, defaults={"kwh": 10}, ignore="notes")
    array, listed, stored = scenario.fleet.devices
    assert (array.name, array.kind, array.ports, array.spec.kw) == ("Café", "pv", (("b", 3, 0),), 4)
    assert (listed.name, stored.name, stored.ports) == ("storage_1", "007", (("b", 1, 2),))
    spec = stored.spec
    assert (spec.kw, spec.kwh, spec.initial_soc, spec.in_plant().kwh) == (2.5, 10, 0.8, 9)
    save_scenario(scenario, tmp_path / "saved")
    assert cosim.load_scenario(tmp_path / "saved").digest == scenario.digest


def test_a_workbook_gives_vehicles_with_their_times(tmp_path):
    row = {"bus": "b.1", "kw": 7, "kwh": 60, "arrival_kwh": 20, "due_kwh": 25}
    row |= {"arrival": pd.Timestamp("2023-07-17 09:00"), "departure": pd.Timestamp("2023-07-18")}
    pd.DataFrame([row]).to_excel(tmp_path / "cars.xlsx", index=False)
    (car,) = make_scenario(tmp_path, fleet=[{"file": "cars.xlsx", "kind": "ev"}]).fleet.devices
    assert (car.spec.arrival, car.spec.departure) == (row["arrival"], row["departure"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kind,bus,kw,kvaa\npv,b,1,2", 'unknown column "kvaa". Did you mean "kva"'),
        ("kind,bus,kw\npv,b,1\npv,b,5 kW", 'row 3: "5 kW" under "kw" is not a number'),
        ("kind,bus,kw\npv,b,nan", 'row 2: "nan" under "kw" is not a number'),
        ("kind,bus,kw\npv,b,-1", "row 2: pv.kw: must be greater than 0"),
        ("kind,bus,kw\npv,c,1", 'row 2: pv.bus: no bus "c"'),
        ("kind,bus,kw,kwh\npv,b,1,4", 'row 2: "kwh" is no key of this kind'),
        ("kind,bus,kw\nwind,b,1", 'row 2: no kind "wind"'),
        ("bus,kw\nb,1", "row 2: no kind"),
    ],
)
def test_a_faulty_table_is_refused_by_row(tmp_path, text, message):
    with pytest.raises(cosim.InputError, match=message):
        with_table(tmp_path, text)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"storage": [battery(count=15_000)] * 2}, "30,000 devices; the limit"),
        ({"controller": {"horizon_steps": 2_000}}, "controller.horizon_steps: .* Lower it to 200"),
        ({"time": {"steps": 1_000_000, "step_minutes": 1}}, "time.steps: .* over the limit"),
        ({"time": {"steps": 10**9}}, "time.steps: must be less"),
    ],
)
def test_too_large_a_study_is_refused_before_the_feeder_is_read(tmp_path, tables, message):
    with pytest.raises(cosim.InputError, match=message):
        make_scenario(tmp_path, "no script", **{"storage": [battery(count=10_000)]} | tables)
