"""What a sweep settles before any worker starts."""

import sys

import numpy as np
import pytest

import cosim
from cosim.cli import main
from cosim.studies.sweep.grid import parse_variations


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("k=1, 2.5,ac,true", [1, 2.5, "ac", True]),
        ("k=[1,2],[3,4]", [[1, 2], [3, 4]]),
        ('k={file="a,b].csv",scale=2},7', [{"file": "a,b].csv", "scale": 2}, 7]),
        (r"""k="a,\"b",'C:\x,y\',O'Hare,c""", ['a,"b', "C:\\x,y\\", "O'Hare", "c"]),
        ("storage.0.bus=671.10,007", ["671.10", "007"]),
    ],
)
def test_commas_split_only_between_values(text, values):
    assert list(parse_variations([text]).values()) == [values]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--vary controller.horizon=1,2", 'Did you mean "horizon_steps"'),
        ("--vary storage.3.kwh=1,2", 'no entry "3"'),
        ("--vary storage.0.kwh=-1,-2", "storage[0].kwh: must be greater"),
        ("--vary seed", "write KEY=A,B,C"),
        ("--vary seed=1,,2", "write KEY=A,B,C"),
        ("--vary feeder.load=[1,2", "write KEY=A,B,C"),
        ("--vary seed=1,1", "same value twice"),
        ("--vary seed=1 --vary seed=2", "given twice"),
        ("--vary seed=1 --seeds 2", "Keep one"),
        ("--seeds 0", "no values"),
        ("--seeds 1000000000000", "over 100,000 cases"),
        ("--seeds 2 --workers 0", "1 or more"),
        ("", "nothing to vary"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, capsys, arguments, message):
    assert main(["sweep", "tiny", "-o", str(tmp_path / "out"), *arguments.split()]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_text_is_not_taken_for_a_list_of_letters():
    with pytest.raises(cosim.InputError, match="give a list"):
        cosim.sweep("tiny", {"controller.method": "ac"})


def test_overrides_of_a_loaded_scenario_are_not_dropped():
    with pytest.raises(cosim.InputError, match="overrides="):
        cosim.sweep(cosim.load_scenario("tiny", {"time.steps": 2}), {"seed": np.arange(2)})


def test_without_dask_the_message_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(cosim.InputError, match=r"td-cosim\[sweep\]"):
        cosim.sweep("tiny", seeds=2)


def test_another_study_is_not_overwritten(tmp_path):
    scenario = cosim.load_scenario("tiny", {"time.steps": 1})
    cosim.run(scenario, tmp_path, progress=False, report=False)
    with pytest.raises(cosim.InputError, match="holds a result"):
        cosim.sweep("tiny", out=tmp_path, seeds=2)
