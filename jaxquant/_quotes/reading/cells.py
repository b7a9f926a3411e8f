"""From a file or a DataFrame to rows of text."""

import codecs
import csv
import datetime
import gzip
import io
import numbers
import os
import re
import sys
import unicodedata
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from . import workbooks
from .nested import json_records

MAX_BYTES = 100_000_000
MAX_CELLS = 20_000_000
_LONGEST_CELL = 200
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Number(str):
    """A cell that was stored as a number, so that its decimal mark is known."""


class Row(NamedTuple):
    line: int
    cells: list[str]

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Sheet(NamedTuple):
    """The rows that are not empty."""

    name: str
    rows: list[Row]
    separator: str = ""


class Source(NamedTuple):
    """A sheet of `size` lines, whose cells become text only when they are asked for.

    Attributes:
        rows: Maps the numbers of some lines to those rows.
        column: Maps a column's number to its cell on each line, as it is stored.
    """

    name: str
    size: int
    rows: Callable[[Sequence[int]], list[Row]]
    column: Callable[[int], Sequence[Any]]
    separator: str = ""

    def sheet(self, lines: Sequence[int] | None = None) -> Sheet:
        return Sheet(
            self.name, self.rows(range(self.size) if lines is None else lines), self.separator
        )


def load(source: Any) -> list[Source]:
    """The sheets of a workbook, or the one sheet of any other file or of a DataFrame."""
    if not isinstance(source, str | os.PathLike):
        return [_from_frame(source)]
    _limit(os.stat(source).st_size, MAX_BYTES, "bytes")
    with open(source, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    try:
        if data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
        _limit(len(data), MAX_BYTES, "bytes")
        return _from_bytes(data, may_be_zipped=True)
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise ValueError(f"The file cannot be unpacked: {error}") from None


def _limit(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(f"The data pass the limit of {limit:,} {unit}, unpacked. Split them.")


def as_text(value: Any) -> str:
    if isinstance(value, str):
        return " ".join(unicodedata.normalize("NFKC", value[:_LONGEST_CELL]).split())
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds() / 86400}d"
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        if (
            isinstance(value, int) and value.bit_length() > 1000
        ):  # JSON allows any number of digits.
            return "inf"
        return "" if value != value else Number(repr(float(value)).removesuffix(".0"))
    return "" if value is None else str(value)[:_LONGEST_CELL]


def _rows(records: Iterable[tuple[int, Iterable[Any]]]) -> list[Row]:
    rows = (Row(i + 1, [as_text(x) for x in cells]) for i, cells in records)
    return [row for row in rows if any(row.cells)]


def _from_lists(name: str, records: list[list[Any]], separator: str = "") -> Source:
    _limit(sum(map(len, records)), MAX_CELLS, "cells")
    return Source(
        name,
        len(records),
        lambda lines: _rows((i, records[i]) for i in lines),
        lambda j: [
            x[j] if j < len(x) and not isinstance(x[j], list | dict) else "" for x in records
        ],
        separator,
    )


def _from_frame(frame: Any) -> Source:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"Quotes come from a path or a DataFrame, got a {type(frame).__name__}")
    _limit(frame.size, MAX_CELLS, "cells")
    header = [" ".join(map(str, x)) if isinstance(x, tuple) else x for x in frame.columns]
    parts = [frame.iloc[:, j] for j in range(len(header))]
    index: Any = frame.index
    if not isinstance(index, pd.RangeIndex) or index.name:
        header = [*index.names, *header]
        parts = [pd.Series(index.get_level_values(j)) for j in range(index.nlevels)] + parts

    def cells(part: Any) -> list[Any]:
        return part.astype(object).where(part.notna(), None).tolist()

    def rows(lines: Sequence[int]) -> list[Row]:
        body = [i - 1 for i in lines if i]
        records = zip(*(cells(part.iloc[body]) for part in parts), strict=True)
        return _rows(zip(lines, [*[header] * (len(body) < len(lines)), *records], strict=False))

    def column(j: int) -> list[Any]:
        codes, values = pd.factorize(parts[j])
        distinct = [*values.tolist(), None]
        return [header[j], *(distinct[i] for i in codes.tolist())]

    return Source("", len(frame) + 1, rows, column)


def _from_bytes(data: bytes, may_be_zipped: bool) -> list[Source]:
    if data.startswith(b"PAR1"):
        return [_from_parquet(data)]
    if data.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        # macOS adds hidden files of its own.
        members = [
            x for x in archive.infolist() if not re.search(r"(^|/)(\.|__MACOSX)|/$", x.filename)
        ]
        _limit(sum(x.file_size for x in members), MAX_BYTES, "bytes")
        if len(members) == 1 and may_be_zipped:
            return _from_bytes(archive.read(members[0]), may_be_zipped=False)
        if "xl/workbook.xml" not in archive.namelist():
            raise ValueError("The archive is neither an .xlsx workbook nor one zipped table.")
        _limit(sum(x.file_size for x in archive.infolist()), MAX_BYTES, "bytes")
        _limit(sum(workbooks.area(archive.read(x)) for x in archive.infolist()), MAX_CELLS, "cells")
    elif not data.startswith(b"\xd0\xcf\x11\xe0"):
        return [_from_text(data)]
    return [_from_lists(name, records) for name, records in workbooks.sheets(data).items()]


def _from_parquet(data: bytes) -> Source:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise ValueError("A Parquet file needs the package pyarrow. Install it.") from None
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        _limit(file.metadata.num_rows * file.metadata.num_columns, MAX_CELLS, "cells")
        return _from_frame(file.read().to_pandas())
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file cannot be read: {error}") from None


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:400].count(0) > len(data[:400]) / 3:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        # Digits and column names are ASCII, on which the legacy code pages agree.
        return data.decode("cp1252", errors="replace")


def _separator(lines: list[str]) -> str:
    sample = [re.sub(r'"[^"]*"', "", x[:10_000]) for x in lines[:500] if x.strip()]

    def is_common(separator: str) -> bool:
        counts = [x.count(separator) for x in sample]
        if sum(map(bool, counts)) < max(2, len(sample) / 2):
            return False
        # Under a header of commas that lacks it, it is part of a cell.
        first = next(i for i, count in enumerate(counts) if count)
        above, here = (sample[i].count(",") for i in (first - 1, first))
        return not (first and separator != "," and above == here > counts[first])

    # The comma comes last, since it may also be the decimal mark.
    return next((x for x in "\t;|," if is_common(x)), " ")


def _from_text(data: bytes) -> Source:
    text = _decode(data).replace("\ufeff", "").rstrip("\x1a\0")
    if text.count("\0") > len(text) / 10:
        raise ValueError("The file is not text, an Excel workbook or Parquet.")
    _limit(sum(map(text.count, ",;\t|\n")), MAX_CELLS, "cells")
    if re.match(r'\s*(\{\s*["}]|\[\s*[\[{\]])', text):
        return _from_lists("", json_records(text), ",")
    lines = text.replace("\0", "").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    separator, has_quotes = _separator(lines), '"' in text
    if separator == " ":
        lines = [" ".join(x.split()) for x in lines]

    def records(chosen: Iterable[str]) -> Iterator[tuple[int, list[str]]]:
        """Each with the count of lines read so far, since a quoted cell may span several."""
        reader = csv.reader((x + "\n" for x in chosen), delimiter=separator, skipinitialspace=True)
        try:
            yield from ((reader.line_num, cells) for cells in reader)
        except csv.Error as error:
            raise ValueError(f"The file cannot be read as a table: {error}") from None

    def rows(chosen: Sequence[int]) -> list[Row]:
        return _rows((chosen[n - 1], cells) for n, cells in records(lines[i] for i in chosen))

    def column(j: int) -> list[str]:
        if not has_quotes:
            parts = (x.split(separator, j + 1) for x in lines)
            return [sys.intern(x[j]) if j < len(x) else "" for x in parts]
        found: list[str] = []
        for count, cells in records(lines):
            found += [sys.intern(cells[j]) if j < len(cells) else ""] * (count - len(found))
        return found

    return Source("", len(lines), rows, column, separator)
