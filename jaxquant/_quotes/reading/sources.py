"""From a file, an archive or a DataFrame to its sheets."""

import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

from . import workbooks
from .cells import MAX_CELLS, Row, Source, as_rows, check_size, from_lists
from .text import from_text

MAX_BYTES = 100_000_000


def load(source: Any) -> list[Source]:
    """The sheets of a workbook, or the one sheet of any other file or of a DataFrame."""
    if not isinstance(source, str | os.PathLike):
        return [_from_frame(source)]
    check_size(os.stat(source).st_size, MAX_BYTES, "bytes")
    with open(source, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    try:
        if data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
        check_size(len(data), MAX_BYTES, "bytes")
        return _from_bytes(data, may_be_zipped=True)
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise ValueError(f"The file cannot be unpacked: {error}") from None


def _from_frame(frame: Any) -> Source:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"Quotes come from a path or a DataFrame, got a {type(frame).__name__}")
    check_size(frame.size, MAX_CELLS, "cells")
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
        return as_rows(zip(lines, [*[header] * (len(body) < len(lines)), *records], strict=False))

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
        check_size(sum(x.file_size for x in members), MAX_BYTES, "bytes")
        if len(members) == 1 and may_be_zipped:
            return _from_bytes(archive.read(members[0]), may_be_zipped=False)
        if "xl/workbook.xml" not in archive.namelist():
            raise ValueError("The archive is neither an .xlsx workbook nor one zipped table.")
        check_size(sum(x.file_size for x in archive.infolist()), MAX_BYTES, "bytes")
        check_size(
            sum(workbooks.area(archive.read(x)) for x in archive.infolist()), MAX_CELLS, "cells"
        )
    elif not data.startswith(b"\xd0\xcf\x11\xe0"):
        return [from_text(data)]
    return [from_lists(name, records) for name, records in workbooks.sheets(data).items()]


def _from_parquet(data: bytes) -> Source:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise ValueError("A Parquet file needs the package pyarrow. Install it.") from None
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        check_size(file.metadata.num_rows * file.metadata.num_columns, MAX_CELLS, "cells")
        return _from_frame(file.read().to_pandas())
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file cannot be read: {error}") from None
