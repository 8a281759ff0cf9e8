"""Text files as people save them: any common encoding, any line ending."""

import codecs
import os
import re
import unicodedata
from pathlib import Path

from cosim.errors import InputError, did_you_mean

MAX_FILE_BYTES = 250_000_000

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_BYTES = 65_536
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


def read_bytes(path: Path, most: int = -1) -> bytes:
    """The file's first `most` bytes, or all, unless it is missing, unreadable or too large."""
    try:
        size = path.stat().st_size
        if size <= MAX_FILE_BYTES:
            with path.open("rb") as file:
                return file.read(most)
    except FileNotFoundError:
        hint = did_you_mean(path.name, (other.name for other in path.parent.glob("*")))
        raise InputError(f"{path}: no such file.{hint}") from None
    except (PermissionError, IsADirectoryError):
        if os.path.isdir(path):  # noqa: PTH112 - Path.is_dir can raise PermissionError itself.
            raise InputError(f"{path}: this is a folder. Name a file in it.") from None
        raise InputError(
            f"{path}: permission to read was denied. If another program has it open, close it."
        ) from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read: {reason}.") from None
    raise InputError(
        f"{path}: the file has {size / 1e6:,.0f} MB and the limit is "
        f"{MAX_FILE_BYTES / 1e6:,.0f} MB. Save only the rows and columns you need."
    )


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, decoded as by `decode_text`."""
    data = read_bytes(path)
    try:
        return decode_text(data, encoding)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def decode_text(data: bytes, encoding: str | None = None) -> str:
    """Text without a byte-order mark and with "\\n" line ends.

    A byte-order mark decides the encoding, then `encoding`, then the content.
    """
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    chosen = marked or encoding or _unmarked_wide_encoding(data)
    try:
        text = data.decode(chosen) if chosen else _decode_narrow(data)
    except LookupError:
        raise InputError(
            f'"{chosen}" is not a known encoding. Examples: "utf-8", "cp1252", "shift_jis".'
        ) from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not valid {chosen}. Save the file as UTF-8.") from None
    # DOS editors end a file with Ctrl-Z, and some loggers pad it with zeros.
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise InputError(f"line {line} has a zero byte, which is not text. Save it as UTF-8 text.")
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _unmarked_wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, told by where the zero bytes of ASCII characters fall."""
    sample = data[:_SAMPLE_BYTES]
    lanes = [sample[first::4] for first in range(4)]
    mostly_zero = tuple(2 * lane.count(0) > len(lane) for lane in lanes)
    by_zeros: dict[tuple[bool, ...], str] = {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }
    return by_zeros.get(mostly_zero)


def _decode_narrow(data: bytes) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        text = data.decode("utf-8", errors="surrogateescape")
    if _is_mostly_utf8(text):
        return _STRAY_BYTE.sub(
            lambda stray: stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace"),
            text,
        )
    if page := _guessed_page(data):
        return data.decode(page, errors="replace")
    try:
        return data.decode("cp1252")
    except UnicodeDecodeError:
        return data.decode("latin-1")


def guessed_encoding(data: bytes) -> str | None:
    """The code page that `decode_text` picks by statistics alone, if it comes to that."""
    if data.startswith(tuple(mark for mark, _ in _MARKS)) or _unmarked_wide_encoding(data):
        return None
    if _is_mostly_utf8(data.decode("utf-8", errors="surrogateescape")):
        return None
    return _guessed_page(data)


def _is_mostly_utf8(text: str) -> bool:
    """As a UTF-8 file is into which a few Windows characters were pasted."""
    return len(re.findall("[^\x00-\x7f]", text)) >= 2 * len(_STRAY_BYTE.findall(text))


def _guessed_page(data: bytes) -> str | None:
    # Statistical detection misjudges a few accents among numbers, so Western text goes first.
    lines = [line for line in data.splitlines() if not line.isascii()]
    sample = b"\n".join(lines)[:_SAMPLE_BYTES]
    if _looks_western(sample):
        return None
    from charset_normalizer import from_bytes

    pages = ["cp1250", "cp1251", "cp1253", "cp932", "gb18030", "big5", "cp949", "cp850"]
    guess = from_bytes(sample, cp_isolation=pages).best()
    return guess.encoding if guess else None


def _looks_western(sample: bytes) -> bool:
    """Whether Windows-1252 gives words in which accented letters are the exception."""
    text = sample.decode("cp1252", errors="replace")
    run = 0
    for character in text:
        foreign = not character.isascii() and unicodedata.category(character)[0] != "Z"
        run = run + 1 if foreign else 0
        if run > 3 or character == "\ufffd":
            return False
    return True
