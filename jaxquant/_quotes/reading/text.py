"""Text files: their encoding, their separator and their cells."""

import codecs
import csv
import re
import sys
from collections.abc import Iterable, Iterator, Sequence

from .cells import MAX_CELLS, Row, Source, as_rows, check_size, from_lists
from .nested import json_records

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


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


def from_text(data: bytes) -> Source:
    text = _decode(data).replace("\ufeff", "").rstrip("\x1a\0")
    if text.count("\0") > len(text) / 10:
        raise ValueError("The file is not text, an Excel workbook or Parquet.")
    check_size(sum(map(text.count, ",;\t|\n")), MAX_CELLS, "cells")
    if re.match(r'\s*(\{\s*["}]|\[\s*[\[{\]])', text):
        return from_lists("", json_records(text), ",")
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
        return as_rows((chosen[n - 1], cells) for n, cells in records(lines[i] for i in chosen))

    def column(j: int) -> list[str]:
        if not has_quotes:
            parts = (x.split(separator, j + 1) for x in lines)
            return [sys.intern(x[j]) if j < len(x) else "" for x in parts]
        found: list[str] = []
        for count, cells in records(lines):
            found += [sys.intern(cells[j]) if j < len(cells) else ""] * (count - len(found))
        return found

    return Source("", len(lines), rows, column, separator)
