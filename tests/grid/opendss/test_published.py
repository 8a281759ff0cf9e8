import functools
import shutil
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from cosim.errors import InputError
from cosim.grid import published
from cosim.grid.opendss.model import read_model
from cosim.grid.published import PUBLISHED_MASTERS, find_master


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    """Stands in for the public repository in every test here, serving `tmp_path/served`."""
    handler = functools.partial(SimpleHTTPRequestHandler, directory=tmp_path / "served")
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(published, "_ADDRESS", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setattr("pooch.os_cache", lambda _: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("COSIM_DATA", raising=False)
        yield server
        server.shutdown()


@pytest.fixture
def served(shared, tmp_path):
    repository = shared / "data/feeders/electricdss-tst"
    return shutil.copytree(repository, tmp_path / "served", copy_function=shutil.copyfile)


def stop(server):
    server.shutdown()
    server.server_close()


def test_every_feeder_is_fetched_whole_and_once(served, server, tmp_path):
    masters = {name: find_master(name, tmp_path) for name in PUBLISHED_MASTERS}
    stop(server)
    for name, master in masters.items():
        assert find_master(name.upper(), tmp_path) == master
        assert read_model(master) == read_model(served / PUBLISHED_MASTERS[name])


def test_a_changed_file_is_refused(served, tmp_path):
    (served / PUBLISHED_MASTERS["ieee13"]).write_text("changed")
    with pytest.raises(InputError, match="does not match its checksum"):
        find_master("ieee13", tmp_path)


def test_a_failed_fetch_says_what_to_do(server, tmp_path):
    with pytest.raises(InputError, match="answered 404"):
        find_master("ieee13", tmp_path)
    stop(server)
    with pytest.raises(InputError, match=r"cannot be reached.*COSIM_DATA"):
        find_master("ieee13", tmp_path)


@pytest.mark.parametrize("levels_up", range(7))
def test_cosim_data_may_be_any_folder_above_the_case(ieee_cases, tmp_path, monkeypatch, levels_up):
    master = ieee_cases / "8500-Node/Master.dss"
    monkeypatch.setenv("COSIM_DATA", str(master.parents[levels_up]))
    assert find_master("ieee8500", tmp_path) == master.resolve()


def test_another_feeders_master_is_never_taken(ieee_cases, tmp_path, monkeypatch):
    monkeypatch.setenv("COSIM_DATA", str(ieee_cases / "LVTestCase"))
    with pytest.raises(InputError, match="no complete copy"):
        find_master("ieee8500", tmp_path)


def test_paths_are_forgiven_and_mistakes_get_a_suggestion(write):
    master = write("Sub/Master.DSS", "{circuit}")
    folder = master.parents[1]
    assert find_master("sub\\master.dss", folder).samefile(master)
    for wrong, hint in [
        ("Sub/Mastr.DSS", "Master.DSS"),
        ("Sub", "Master.DSS"),
        ("ieee_13", "ieee13"),
    ]:
        with pytest.raises(InputError, match=f'"{hint}"'):
            find_master(wrong, folder)
