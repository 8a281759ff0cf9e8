"""Fleet tables. All data are synthetic."""

import pandas as pd
import pytest

from cosim.errors import CosimWarning, InputError
from cosim.readers.records import read_records
from cosim.readers.sources import TableSource

FLEET = [
    {"name": "007", "bus": "671.1", "kw": 1200.5, "initial_soc": 0.5},
    {"name": "Café", "bus": "632", "kw": 3},
]


def records(path, content=None, sheet=None):
    if content is not None:
        path.write_text(content, encoding="utf-8")
    known = ["name", "bus", "kw", "initial_soc"]
    return read_records(
        path, TableSource(file=path, sheet=sheet), known, text_columns=["name", "bus"]
    )


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        ("name,bus,kw,initial_soc\n007,671.1,1200.5,.5\nCafé,632,3,\n", [2, 3]),
        ("Fleet\n\nName;BUS; kW ;Initial SOC\n007;671.1;1.200,5;0,5\n;;;\nCafé;632;3\n", [4, 6]),
        ('"a\nb"\nname,bus,kw,initial_soc\n007,671.1,"1,200.5",50%\nCafe\u0301,632,3,', [4, 5]),
    ],
)
def test_text_files(tmp_path, content, rows):
    assert records(tmp_path / "fleet.csv", content) == list(zip(rows, FLEET, strict=True))


def test_workbook_and_parquet(tmp_path, workbook):
    rows = [["name", "bus", "kW", "initial soc"], ["007", 671.1, 1200.5, 0.5], ["Café", 632, 3]]
    path = workbook(Notes=[["About this fleet"]], Fleet=[[], *rows])
    assert records(path) == [(3, FLEET[0]), (4, FLEET[1])]
    path = workbook(North=rows, South=rows[::2])
    assert records(path, sheet="south") == [(2, FLEET[1])]
    with pytest.raises(InputError, match='`sheet` to one of "North", "South"'):
        records(path)
    pd.DataFrame(FLEET).to_parquet(tmp_path / "fleet.parquet")
    assert records(tmp_path / "fleet.parquet") == [(1, FLEET[0]), (2, FLEET[1])]


def test_failed_cells_and_unknown_columns_reach_the_caller(workbook):
    path = workbook(Fleet=[["bus", "kw", "kvv"], [1, "#DIV/0!", 2], [2, "=1+1"]])
    expected = [{"bus": "1", "kw": "#DIV/0!", "kvv": 2}, {"bus": "2", "kw": "=1+1"}]
    assert [record for _, record in records(path)] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("bus;kw\n671.1;1.200\n", 'line 2: "1.200" .* decimal mark or a thousands mark'),
        ("bus,kw\n671,12,5\n", "line 2: there are more cells than headers"),
        ("name,kw\na,1\nb,2\nTotal,3\n", "line 4: .* totals"),
        ("kw,KW\n1,2\n", "mean the same"),
        ("kw,kw\n1,2\n", "mean the same"),
        ("a,b\n1,2\n", "no row has headers"),
        ('name,kw\n"a,1\nb,2\n', "line 2: a quotation mark"),
        ("name,kw\n", "no rows"),
        ("", "empty"),
    ],
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(InputError, match=f"fleet.csv.*{message}"):
        records(tmp_path / "fleet.csv", content)


def stays(tmp_path, content, **keys):
    path, times = tmp_path / "fleet.csv", ["arrival", "departure"]
    path.write_bytes(content.encode(keys.get("encoding", "utf-8")))
    source = TableSource(file=path, **keys)
    found = read_records(
        path, source, ["name", "kw", *times], text_columns=["name"], time_columns=times
    )
    return [record for _, record in found]


@pytest.mark.parametrize(
    ("cells", "keys", "arrival"),
    [
        ("12/07/2023 18:00,13/07/2023 07:00", {}, "2023-07-12T18:00:00"),
        ("7/12/2023 6:00 PM,7/13/2023 7:00 AM", {}, "2023-07-12T18:00:00"),
        ("01.07.2023 18:00,02.07.2023 07:00", {"day_first": True}, "2023-07-01T18:00:00"),
        ("45119.75,45120.25", {}, "2023-07-12T18:00:00"),
        ("12 Jul 2023 18:00 EDT,", {}, "2023-07-12T18:00:00-04:00"),
        ("2023-07-12 18:00,", {"zone": "Europe/Paris"}, "2023-07-12T18:00:00+02:00"),
        ("6:30 PM,7 am", {}, "18:30:00"),
        ("0.25,0.75", {}, "0.25"),
    ],
)
def test_dates_as_series_spell_them(tmp_path, cells, keys, arrival):
    assert stays(tmp_path, f"arrival,departure\n{cells}\n", **keys)[0]["arrival"] == arrival


def test_the_keys_of_series(tmp_path):
    content = "name|kw|Site\n|kW|\nЖ\u00a01|1,234|north\nb|-999|north\nc|3|south\n"
    keys = {"encoding": "cp1251", "decimal": ",", "missing": -999, "where": {"site": "north"}}
    assert stays(tmp_path, content, **keys) == [{"name": "Ж 1", "kw": 1.234}, {"name": "b"}]
    with pytest.raises(InputError, match=r'line 2: "kw" is given in MW'):
        stays(tmp_path, "name,kw\n,MW\na,1\n")
    with pytest.raises(InputError, match="`day_first`"):
        stays(tmp_path, "arrival,departure\n01/07/2023 18:00,02/07/2023 07:00\n")


def test_a_guessed_code_page_is_said(tmp_path):
    (path := tmp_path / "fleet.csv").write_bytes("name,kw\nЖилищный финд,5\n".encode("cp1251"))
    with pytest.warns(CosimWarning, match="guessed.*`encoding`"):
        records(path)
