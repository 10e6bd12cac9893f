"""From the bytes of a table to its text."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

MOST_BYTES = 200_000_000

_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive. Save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x1f\x8b": "compressed. Unpack it",
    b"%PDF": "a PDF. Copy its table to a CSV file",
    b"CDF\x01": "netCDF. Open it with xarray",
    b"CDF\x02": "netCDF. Open it with xarray",
    b"\x89HDF": "netCDF or HDF5. Open it with xarray",
    b"GRIB": "GRIB. Open it with xarray",
}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\x0c\x1a\u200b-\u200f\ufeff]")


class Text(NamedTuple):
    """A file's lines, and its encoding if that had to be guessed."""

    lines: list[str]
    guessed_encoding: str | None


def read_text(path: Path, encoding: str | None) -> Text:
    """Decode a file, or raise and say what it is instead of text."""
    if (size := path.stat().st_size) > MOST_BYTES:
        raise ValueError(
            f"The file has {size / 1e6:.0f} MB, and the limit is {MOST_BYTES / 1e6:.0f} MB. Split "
            "it, and join the parts with xarray.concat."
        )
    data = path.read_bytes()
    for start, advice in _NOT_TEXT.items():
        if data.startswith(start):
            raise ValueError(f"The file is no table of text, but {advice}.")
    known = encoding or _evident_encoding(data)
    used = known or _likely_encoding(data)
    try:
        text = data.decode(used, "strict" if known else "replace")
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"The file cannot be read with encoding={used!r}: {error}.") from None
    lines = re.split("\r*\n|\r", _INVISIBLE.sub("", text))
    return Text(lines, None if known else used)


def _evident_encoding(data: bytes) -> str | None:
    for mark, name in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return name
    even, odd = data[0:2000:2], data[1:2000:2]
    if abs(odd.count(0) - even.count(0)) > len(even) / 2:
        return "utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _likely_encoding(data: bytes) -> str:
    import chardet

    # A table is mostly digits, so only the lines with other characters are given to the detector.
    informative = [line for line in data.splitlines() if not line.isascii()]
    return chardet.detect(b"\n".join(informative[:200]))["encoding"] or "cp1252"
