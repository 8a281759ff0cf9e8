import pytest

from cosim.errors import InputError
from cosim.readers import text
from cosim.readers.text import decode_text, read_text


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_with_and_without_a_mark(encoding, mark):
    assert decode_text(f"{mark}a = 'é€'\r\nb\rc\n".encode(encoding)) == "a = 'é€'\nb\nc\n"


@pytest.mark.parametrize(
    ("words", "encoding"),
    [
        ("Preço (€);Subestação;°C", "cp1252"),
        ("Время;Нагрузка подстанции", "cp1251"),
        ("日時,電力の需要です", "cp932"),
    ],
)
def test_legacy_code_pages(words, encoding):
    content = words + "\n" + "1;2\n" * 50
    assert decode_text(content.encode(encoding)) == content


def test_a_stated_encoding_is_used_and_checked():
    assert decode_text("Łódź".encode("cp1250"), "cp1250") == "Łódź"
    with pytest.raises(InputError, match="line 2 is not valid utf-8"):
        decode_text(b"a\n\xe9", "utf-8")
    with pytest.raises(InputError, match="not a known encoding"):
        decode_text(b"a", "klingon")


def test_a_windows_letter_pasted_into_utf8():
    assert decode_text("Zürich Zürich Z".encode() + b"\xfcrich") == "Zürich Zürich Zürich"


def test_unreadable_files_are_named(tmp_path, monkeypatch):
    (tmp_path / "prices.csv").write_bytes(b"abc\x00defghijk")
    with pytest.raises(InputError, match=r'price.csv: no such file. Did you mean "prices.csv"'):
        read_text(tmp_path / "price.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)
    with pytest.raises(InputError, match=r"prices.csv: line 1 has a zero byte"):
        read_text(tmp_path / "prices.csv")
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 5)
    with pytest.raises(InputError, match=r"prices.csv: .* the limit is"):
        read_text(tmp_path / "prices.csv")
