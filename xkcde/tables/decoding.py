"""From a file or a DataFrame to lines of text."""

import codecs
import os
import re
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias

import pandas as pd
from pandas.io.common import get_handle

MOST_BYTES = 200_000_000
Source: TypeAlias = str | os.PathLike[str] | IO[Any] | pd.DataFrame


def through_pandas(call: str) -> str:
    """Return the advice for a table that pandas must read first."""
    return (
        f"read it with pandas first:\n    table = pandas.{call}\n"
        "    gauges = xkcde.read_gauges(table, units=...)"
    )


_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
_OLDER_ENCODINGS = (*(f"cp{n}" for n in range(1250, 1258)), "cp932", "euc_kr", "gb18030", "big5")
# Western text has its accents among plain letters, and no such signs as £ or ³ within a word.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|[\ufffd¡-©«-¯±³¹¼-¿][a-z]")
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a workbook. Give its path, ending in .zip or .xlsx",
    b"\xd0\xcf\x11\xe0": "a workbook. Give its path, ending in .xls",
    b"PAR1": f"Parquet, so {through_pandas('read_parquet(path)')}",
    b"\x1f\x8b": "compressed. Give its path, ending in .gz",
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
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\x0c\x1a\u200b\u200e\u200f\ufeff]")


class Text(NamedTuple):
    """A file's lines, and its encoding if that had to be guessed."""

    lines: list[str]
    guessed_encoding: str | None


def path_of(source: Source) -> Path:
    """Return the path of a source's file. Its name is empty if it has none."""
    is_named = hasattr(source, "read") and not isinstance(source, pd.DataFrame)
    name = getattr(source, "name", None) if is_named else source
    return Path(name) if isinstance(name, str | os.PathLike) else Path()


def read_text(source: Source, encoding: str | None, sheet: str | int | None) -> Text:
    """Decode a file, or raise and say what it is instead of text."""
    is_workbook = path_of(source).suffix.lower() in _WORKBOOKS
    if sheet is not None and not is_workbook:
        raise ValueError("sheet= is for a workbook, and this is none.")
    content = _content(_sheet_of(source, sheet) if is_workbook else source)
    if isinstance(content, str):
        return Text(_lines(content), None)
    for start, advice in _NOT_TEXT.items():
        if content.startswith(start):
            raise ValueError(f"The file is no table of text, but {advice}")
    known = encoding or _evident_encoding(content)
    used = known or _likely_encoding(content)
    try:
        text = content.decode(used, "strict" if known else "replace")
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"The file cannot be read with encoding={used!r}: {error}.") from None
    return Text(_lines(text), None if known else used)


def _sheet_of(workbook: Source, sheet: str | int | None) -> pd.DataFrame:
    found = pd.read_excel(workbook, sheet, header=None, dtype=str, keep_default_na=False)
    filled = [each for each in found.values() if not each.empty] if sheet is None else [found]
    if len(filled) != 1:
        raise ValueError(f"The workbook has the sheets {list(found)}. Name one with sheet=.")
    return filled[0]


def _content(source: Source) -> str | bytes:
    if isinstance(source, pd.DataFrame):
        return _as_csv(source)
    if isinstance(source, str | os.PathLike):
        with get_handle(Path(source), "rb", compression="infer", is_text=False) as opened:
            return _content(opened.handle)
    if not hasattr(source, "read"):
        raise TypeError(
            "path must be a path, an open file, a DataFrame or a list of those, not a "
            f"{type(source).__name__}."
        )
    content = source.read(MOST_BYTES + 1)
    if len(content) > MOST_BYTES:
        raise ValueError(
            f"The file is too large: the limit is {MOST_BYTES / 1e6:.0f} MB. Split it, and pass a "
            "list of the parts."
        )
    return content


def _as_csv(frame: pd.DataFrame) -> str:
    """Write a frame as text, without the row numbers and the names that pandas made up."""
    has_row_numbers = frame.index.name is None and pd.api.types.is_integer_dtype(frame.index)
    has_header = list(frame.columns) != list(range(frame.shape[1]))
    frame = frame.rename(columns=lambda name: re.sub(r"^Unnamed: \d+.*", "", str(name)))
    return frame.to_csv(index=not has_row_numbers, header=has_header)


def _lines(text: str) -> list[str]:
    return re.split("\r*\n|\r", _INVISIBLE.sub("", text))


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
    import charset_normalizer

    # A table is mostly digits, so only the lines with other characters are given to the detector.
    informative = b"\n".join([line for line in data.splitlines() if not line.isascii()][:200])
    # A few names cannot tell one Latin alphabet from another, so the commonest is tried first.
    if not _NOT_WESTERN.search(informative.decode("cp1252", "replace")):
        return "cp1252"
    best = charset_normalizer.from_bytes(informative, cp_isolation=list(_OLDER_ENCODINGS)).best()
    return best.encoding if best else "cp1252"
