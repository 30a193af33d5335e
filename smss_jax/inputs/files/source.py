"""From a path to bytes, and from bytes to text."""

import codecs
import os
import re
import sys
from typing import BinaryIO

from smss_jax.inputs.files.cells import shown
from smss_jax.inputs.files.format import MAX_BYTES, check_size

# The mark of UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

_OTHER_KINDS = {
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "is compressed. Unpack it first",
    rb"%PDF-": "is a PDF. Save the table as CSV or .xlsx",
    rb"PAR1\x15": "is in Parquet format. Save the table as CSV or .xlsx",
    rb"(?i)\s*<(!doctype|html|table|\?xml)": "is HTML or XML. Save the table as CSV or .xlsx",
    rb'\s*(\[\s*)?\{\s*"': "is JSON. Save the table as CSV or .xlsx",
}


def _up_to_the_limit(file: BinaryIO) -> bytes:
    """Read a stream to its end, or until it has passed `MAX_BYTES`."""
    # A single read would reserve memory for the whole limit, however small the file.
    data = bytearray()
    while len(data) <= MAX_BYTES and (block := file.read(2**20)):
        data += block
    return bytes(data)


def read_bytes(path: str) -> bytes:
    """Return the content of a file, or of standard input for "-"."""
    if path == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise ValueError("Nothing is piped to standard input. Pipe a table, or name a file.")
        data = _up_to_the_limit(sys.stdin.buffer)
    elif os.path.isdir(path):
        raise IsADirectoryError(f"{path} is a folder. Name a file in it.")
    else:
        try:
            with open(path, "rb") as file:
                check_size(os.fstat(file.fileno()).st_size)
                data = _up_to_the_limit(file)
        except FileNotFoundError:
            raise FileNotFoundError(f"There is no file {path}. Check its name.") from None
        except OSError as error:
            raise type(error)(f"Cannot read {path}: {error.strerror}.") from None
    check_size(len(data))
    return data


def _marked_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte order mark or UTF-16's zero bytes reveal, or None."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Digits and separators in UTF-16 have a zero in every other byte.
    even, odd = (data[k:2000:2].count(0) for k in (0, 1))
    if abs(even - odd) > len(data[:2000]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _in_code_page(data: bytes, notes: list[str]) -> str:
    """Decode text that is not UTF-8 as Windows-1252, and note that.

    Code pages agree on digits and separators, so a wrong one can only misspell words.
    """
    try:
        text = data.decode("cp1252")
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    word = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text[:100_000])
    example = f", as in {shown(word[0])}" if word else ""
    notes.append(f"Read the text as Windows-1252{example}. If that is wrong, give --encoding.")
    return text


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """Return a file's text with lines that end in a line feed, and refuse what is not text."""
    for start, problem in _OTHER_KINDS.items():
        if re.match(start, data[:200]):
            raise ValueError(f"The file {problem}.")
    encoding = encoding or _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(
            f"--encoding {encoding} is not known. Give one such as utf-8, cp1252 or utf-16."
        ) from None
    except UnicodeError as error:
        if encoding:
            row = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise ValueError(
                f"Row {row} is not valid {encoding}. Give the file's encoding with --encoding."
            ) from None
        text = _in_code_page(data, notes)
    if "\0" in text:
        raise ValueError(
            "The file is neither text nor an Excel workbook. Save the table as CSV or .xlsx, or "
            "give its --encoding."
        )
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
