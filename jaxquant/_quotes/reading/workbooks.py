"""Excel workbooks."""

import inspect
import io
import re
from typing import Any

_EMPTY_CELL = re.compile(rb"<(\w+:)?c\s[^<>]*(/>|>\s*</(\w+:)?c>)")
_EMPTY_ROW = re.compile(rb"<(\w+:)?row\s[^<>]*(/>|>\s*</(\w+:)?row>)")
_PLACE = re.compile(rb"""\sr\s{0,9}=\s{0,9}["']([A-Za-z]{0,7})(\d{1,12})["']""")


def area(xml: bytes) -> int:
    """A sheet is read as a full rectangle, so one far cell in a tiny file could fill the memory."""
    height = width = 0
    for place in _PLACE.finditer(_EMPTY_ROW.sub(b"", _EMPTY_CELL.sub(b"", xml))):
        column = sum((x - 64) * 26**i for i, x in enumerate(place[1].upper()[::-1]))
        height, width = max(height, int(place[2])), max(width, column)
    return height * width


def sheets(data: bytes) -> dict[str, list[list[Any]]]:
    from python_calamine import CalamineError, CalamineWorkbook

    # Newer versions warn unless this is given, and older ones do not have it.
    takes = inspect.signature(CalamineWorkbook.get_sheet_by_name).parameters
    options: dict[str, Any] = {"load_merged_cells": False} if "load_merged_cells" in takes else {}
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        return {
            name: book.get_sheet_by_name(name, **options).to_python(skip_empty_area=False)
            for name in book.sheet_names
        }
    except CalamineError as error:
        raise ValueError(f"The workbook cannot be read: {error}") from None
