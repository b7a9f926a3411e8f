"""From a file or a DataFrame to rows of text."""

import codecs
import csv
import datetime
import gzip
import io
import numbers
import os
import re
import unicodedata
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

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


def load(source: Any) -> list[Sheet]:
    """The sheets of a workbook, or the one sheet of a text file or DataFrame."""
    if not isinstance(source, str | os.PathLike):
        return [_from_frame(source)]
    _limit(os.stat(source).st_size, MAX_BYTES, "bytes")
    with open(source, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    try:
        if data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
        _limit(len(data), MAX_BYTES, "bytes")
        if data.startswith(b"PK\x03\x04"):
            return _from_archive(data)
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise ValueError(f"The file cannot be unpacked: {error}") from None
    return _from_workbook(data) if data.startswith(b"\xd0\xcf\x11\xe0") else [_from_text(data)]


def _limit(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(f"The data pass the limit of {limit:,} {unit}, unpacked. Split them.")


def _text(value: Any) -> str:
    if isinstance(value, str):
        return " ".join(unicodedata.normalize("NFKC", value[:_LONGEST_CELL]).split())
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds() / 86400}d"
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return "" if value != value else Number(repr(float(value)).removesuffix(".0"))
    return "" if value is None else str(value)[:_LONGEST_CELL]


def _rows(records: Iterable[Iterable[Any]]) -> list[Row]:
    rows = (Row(line, [_text(x) for x in cells]) for line, cells in enumerate(records, 1))
    return [row for row in rows if any(row.cells)]


def _from_frame(frame: Any) -> Sheet:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"Quotes come from a path or a DataFrame, got a {type(frame).__name__}")
    _limit(frame.size, MAX_CELLS, "cells")
    index: Any = frame.index
    header = [" ".join(map(str, x)) if isinstance(x, tuple) else x for x in frame.columns]
    body = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    if not isinstance(index, pd.RangeIndex) or index.name:
        header = [*index.names, *header]
        labels = index.to_frame().astype(object).to_numpy().tolist()
        body = [left + right for left, right in zip(labels, body, strict=True)]
    return Sheet("", _rows([header, *body]))


def _from_archive(data: bytes) -> list[Sheet]:
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = [x for x in archive.infolist() if not x.is_dir()]
    _limit(sum(x.file_size for x in members), MAX_BYTES, "bytes")
    if len(members) == 1:
        return [_from_text(archive.read(members[0]))]
    if "xl/workbook.xml" not in archive.namelist():
        raise ValueError("The archive is neither an .xlsx workbook nor one zipped table.")
    area = 0
    for member in members:
        # A sheet is read as a full rectangle, so one far cell in a tiny file could fill the memory.
        height = width = 0
        pattern = rb"""\sr\s{0,9}=\s{0,9}["']([A-Za-z]{0,7})(\d{1,12})["']"""
        for letters, digits in (x.groups() for x in re.finditer(pattern, archive.read(member))):
            column = sum((x - 64) * 26**i for i, x in enumerate(letters.upper()[::-1]))
            height, width = max(height, int(digits)), max(width, column)
        area += height * width
        _limit(area, MAX_CELLS, "cells")
    return _from_workbook(data)


def _from_workbook(data: bytes) -> list[Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        return [
            Sheet(name, _rows(book.get_sheet_by_name(name).to_python(skip_empty_area=False)))
            for name in book.sheet_names
        ]
    except CalamineError as error:
        raise ValueError(f"The workbook cannot be read: {error}") from None


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:400].count(0) > len(data[:400]) / 3:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        # Digits and column names are ASCII, on which the legacy code pages agree.
        return data.decode("cp1252", errors="replace")


def _from_text(data: bytes) -> Sheet:
    text = _decode(data).replace("\ufeff", "").rstrip("\x1a\0")
    if text.count("\0") > len(text) / 10:
        raise ValueError("The file is neither text nor an Excel workbook.")
    _limit(sum(map(text.count, ",;\t|\n")), MAX_CELLS, "cells")
    lines = io.StringIO(text.replace("\0", ""), newline=None).readlines()
    sample = [re.sub(r'"[^"]*"', "", x[:10_000]) for x in lines[:500] if x.strip()]

    def is_common(separator: str) -> bool:
        counts = Counter(x.count(separator) for x in sample)
        return counts.total() - counts[0] >= max(2, len(sample) / 2)

    # The comma comes last, since it may also be the decimal mark.
    separator = next((x for x in "\t;|," if is_common(x)), " ")
    if separator == " ":
        lines = [" ".join(x.split()) for x in lines]
    try:
        records = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        return Sheet("", _rows(records), separator)
    except csv.Error as error:
        raise ValueError(f"The file cannot be read as a table: {error}") from None
