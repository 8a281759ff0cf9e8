import pytest

# A synthetic feeder: one line and one constant-power load.
CIRCUIT = """\
clear
new circuit.tiny basekv=12.47 bus1=a
new line.ab bus1=a bus2=b length=1 units=km
new load.house bus1=b kv=12.47 kw=100 kvar=20
"""


@pytest.fixture
def write(tmp_path):
    """Writes a file of a model. `{circuit}` stands for a small circuit of four lines."""

    def write_file(name, text, encoding="utf-8"):
        path = tmp_path / "modèle 1" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text.replace("{circuit}", CIRCUIT).encode(encoding))
        return path

    return write_file
