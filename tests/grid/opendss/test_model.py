import pickle
import random
import shutil

import opendssdirect
import pytest

from cosim.errors import InputError
from cosim.grid.opendss import syntax
from cosim.grid.opendss.model import read_model


def texts(master):
    return [command.text for command in read_model(master).commands][4:]


def test_command_and_option_lists_are_the_engines():
    executive = opendssdirect.Executive
    commands = [executive.Command(k + 1).lower() for k in range(executive.NumCommands())]
    options = [executive.Option(k + 1).lower() for k in range(executive.NumOptions())]
    assert (tuple(commands), tuple(options)) == (syntax.COMMANDS, syntax.OPTIONS)


def test_lines_split_as_in_the_engines_parser():
    rng, parser = random.Random(1), opendssdirect.Parser
    values = ["1.5", "a/b", '"x ! y"', "'p q'", "(1 2 /)", "[1, 2 | 3]", "{a=b}", "c.1.2"]
    for _ in range(300):
        names = ["", "kw=", "Bus1 = ", "%r=\t"]
        parts = [rng.choice(names) + rng.choice(values) for _ in range(4)]
        line = rng.choice([" ", ", ", "\t", ","]).join(parts) + rng.choice(["", " ! a=1", " //b"])
        parser.CmdString(line)
        expected = [(parser.NextParam().lower(), parser.StrValue()) for _ in parts]
        assert [(p.name, p.value) for p in syntax.parameters(line)] == expected, line


def test_follows_windows_paths_variables_and_folders(write):
    write("Sub Földer/Loads.DSS", "redirect ..\\more\\A.dss\nedit load.house kw=2")
    write("More/a.dss", "edit load.house kw=1")
    write("More/b.dss", "edit load.house kw=3")
    write("More/Deep/c.dss", "edit load.house kw=4")
    write("top.dss", "edit load.house kw=5")
    master = write(
        "master.dss",
        '{circuit}var @sub="sub földer\\loads.dss"\nredir @sub\ncompile more/B\ncd DEEP\n'
        "redirect c.dss\nset datapath=..\\..\nredirect C:\\Users\\me\\feeder\\TOP.dss",
    )
    model = read_model(master)
    assert [(c.text[-1], c.file, c.line) for c in model.commands[5:]] == [
        ("1", "More/a.dss", 1),
        ("2", "Sub Földer/Loads.DSS", 2),
        ("3", "More/b.dss", 1),
        ("4", "More/Deep/c.dss", 1),
        ("5", "top.dss", 1),
    ]
    assert "absolute path" in model.notes[0]


def test_comments_and_the_continuations_of_monitors_are_dropped(write):
    master = write(
        "m.dss",
        "{circuit}/* edit load.house kw=1\nedit load.house kw=2 */\nm kw=3 ! why\n// no\n"
        "new monitor.m bad line\n~ mode=1\nmode=2\nLoad.house.kw=4\0\n~ kvar=5",
    )
    assert texts(master) == ["~ kw=3", "Load.house.kw=4", "~ kvar=5"]


@pytest.mark.parametrize(
    "line",
    [
        "DOS touch x",
        "sh voltages",
        "exp voltages",
        "pl profile",
        "sa circuit",
        "filee x",
        "uuids y",
    ],
)
def test_abbreviated_side_effects_are_skipped_with_a_note(write, line):
    model = read_model(write("m.dss", "{circuit}" + line))
    assert len(model.commands) == 4
    assert model.notes[0].startswith("m.dss, line 5: skipped")


def test_only_snapshot_solves_are_kept(write):
    script = "solve\nset mod=yearly loadm=p\nsolve\nsolve mode=snap\nso mode=duty\n"
    assert texts(write("m.dss", "{circuit}" + script)) == [
        "solve",
        "set loadmodel=p",
        "set mode=snap",
        "solve",
    ]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_digest_ignores_folder_encoding_and_comments(write, encoding):
    script = "{circuit}new loadshape.é npts=2 mult=(file=s.csv)\n"
    write("a/s.csv", "1\n2\n")
    write("b/S.CSV", "1\r\n2", encoding)
    first = read_model(write("a/m.dss", script))
    assert read_model(write("b/m.dss", "! année\r\n" + script, encoding)).digest == first.digest
    write("a/s.csv", "1\n3\n")
    assert read_model(write("a/m.dss", script)).digest != first.digest


def test_a_pickled_model_carries_its_data(write):
    write("s.csv", "1\n2\n")
    master = write("m.dss", "{circuit}new loadshape.s npts=2 csv=s.csv")
    blob = pickle.dumps(read_model(master))
    shutil.rmtree(master.parent)
    assert [content for _, content in pickle.loads(blob).data_files] == [b"1\n2\n"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("redirect M.dss", "loop"),
        ("redirect mm.dss", 'Did you mean "m.dss"'),
        ("new loadshape.s mult=(file=gone.csv)", 'no file "gone.csv"'),
        ("nwe line.x", "not an OpenDSS command"),
        ("set loadmlut=2", 'Did you mean "loadmult"'),
        ("new generator.g usermodel=mine.dll", "never runs"),
    ],
)
def test_faults_name_their_line(write, line, message):
    with pytest.raises(InputError, match=rf"^m\.dss, line 5: .*{message}"):
        read_model(write("m.dss", "{circuit}" + line))


def test_refuses_a_file_without_circuit_and_an_oversize_one(write, monkeypatch):
    with pytest.raises(InputError, match="defines no circuit"):
        read_model(write("m.dss", "new line.a bus1=a bus2=b"))
    monkeypatch.setattr("cosim.readers.text.MAX_FILE_BYTES", 10)
    with pytest.raises(InputError, match="limit"):
        read_model(write("m.dss", "{circuit}"))
