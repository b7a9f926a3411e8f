"""JSON as one table, however it nests its options."""

import json
from collections.abc import Iterator
from typing import Any


def json_records(text: str) -> list[list[Any]]:
    """A header, and a row for each record. A value outside a list of records goes into each of them."""
    try:
        try:
            document = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            document = [json.loads(line) for line in text.splitlines() if line.strip()]
        if isinstance(document, list) and all(isinstance(row, list) for row in document):
            return document
        records = list(_records(document, {}, 0))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"The file cannot be read as JSON: {error}") from None
    names = list({name: None for record in records for name in record})
    return [names, *([record.get(name) for name in names] for record in records)]


def _is_scalar(value: Any) -> bool:
    return not isinstance(value, dict | list)


def _as_rows(node: dict[str, Any]) -> list[dict[str, Any]] | None:
    """A table that is stored by columns, as pandas writes one, or beside its header."""
    if isinstance(node.get("columns"), list) and isinstance(node.get("data"), list):
        rows = (row for row in node["data"] if isinstance(row, list))
        return [dict(zip(map(str, node["columns"]), row, strict=False)) for row in rows]
    columns = {
        name: list(x.values()) if isinstance(x, dict) else x
        for name, x in node.items()
        if isinstance(x, list) or (isinstance(x, dict) and all(key.isdigit() for key in x))
    }
    columns = {name: x for name, x in columns.items() if x and all(map(_is_scalar, x))}
    has_records = any(_holds_records(x) for x in node.values())
    if len(columns) < 2 or len(set(map(len, columns.values()))) > 1 or has_records:
        return None
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _holds_records(node: Any) -> bool:
    if isinstance(node, list):
        return any(isinstance(x, dict) for x in node)
    return isinstance(node, dict) and (
        any(map(_holds_records, node.values())) or _as_rows(node) is not None
    )


def _fields(node: dict[str, Any]) -> dict[str, Any]:
    """The scalars, with those of nested objects.

    A nested key gets its object's name in front if it is taken, or is of one side or the underlying.
    """
    found = {name: x for name, x in node.items() if _is_scalar(x)}
    for name, part in node.items():
        if isinstance(part, dict) and not _holds_records(part):
            is_apart = name.lower() in ("call", "put", "ce", "pe") or "underlying" in name.lower()
            for key, x in _fields(part).items():
                found[f"{name} {key}" if is_apart or key in found else key] = x
    return found


def _records(node: Any, outer: dict[str, Any], depth: int) -> Iterator[dict[str, Any]]:
    if isinstance(node, list):
        for item in node:
            yield from _records(item, outer, depth)
    if not isinstance(node, dict):
        return
    if (rows := _as_rows(node)) is not None:
        shared = outer | {name: x for name, x in node.items() if _is_scalar(x)}
        yield from (shared | row for row in rows)
        return
    parts = {name: x for name, x in node.items() if _holds_records(x)}
    if not parts:
        yield outer | _fields(node)
        return
    # Beside the options, a price is that of their underlying.
    prices = "bid", "ask", "last", "close", "price", "iv"
    own = {f"underlying {k}" if k.lower() in prices else k: x for k, x in _fields(node).items()}
    for name, part in parts.items():
        # The key may be all that says what its records are: calls, or one expiry.
        key = "type" if name.lower() in ("calls", "puts") else f"key {depth + 1}"
        yield from _records(part, outer | own | {key: name}, depth + 1)
