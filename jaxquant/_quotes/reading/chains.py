"""Tables with a row for each option, or with a call and a put side by side."""

from collections import defaultdict

from .cells import Row
from .columns import SIDES, TIMES, VALUES, recognise, words
from .spelling import Spelling, is_missing, is_number
from .symbols import contract
from .table import Column, Table

Meanings = dict[str, tuple[str | None, int]]
_FOOTERS = ("total", "totals", "sum", "average")


def as_chain(
    above: list[Row], header: Row, below: list[Row], spelling: Spelling, given: Meanings
) -> Table | None:
    """The table under `header`, or None if that row does not name the columns of a chain."""
    found: dict[str, list[tuple[int, int]]] = defaultdict(list)
    names = [x.casefold() for x in header.cells]
    # A role that the caller gave to one column is taken from any other.
    labels = [(None, 0) if x in given.values() else x for x in map(recognise, header.cells)]
    labels = [given.get(name, label) for name, label in zip(names, labels, strict=True)]
    if not any(role for role, _ in labels) or (below and _is_header(below[0], header)):
        return None
    sample = below[:20]
    for i, (role, side) in enumerate(labels):
        # Unless the caller has said otherwise, the cells decide what these columns hold.
        if names[i] not in given or role == "contract":
            if any(contract(row.at(i)) for row in sample):
                role = "contract"
            elif role == "contract":
                role = None
            elif role == "side":
                role = "price" if any(is_number(row.at(i)) for row in sample) else None
        if role:
            found[role].append((i, side))
    keys = [i for role in ("strike", "contract", "moneyness") for i, _ in found.get(role, [])]
    values = [i for role in VALUES for i, _ in found.get(role, [])]
    if not keys or not values:
        return None
    rows = [row for row in below if _is_data(row, header, keys + values)]
    if not rows:
        return None
    for row in rows:
        if any(row.cells[len(header.cells) :]):
            raise ValueError(
                f"Line {row.line} has more cells than the header on line {header.line}."
            )

    sides = _sides(found, [*above[-1:], header])
    columns = {}
    for role, places in found.items():
        chosen = [_place(role, places, header, sides, n) for n in range(len(sides))]
        cells = ["" if i is None else row.at(i) for i in chosen for row in rows]
        columns[role] = Column(
            header.cells[places[0][0]], cells, tuple(i for i in chosen if i is not None)
        )
    taken = {i for column in columns.values() for i in column.places}
    for i, name in enumerate(header.cells):
        if i not in taken and given.get(names[i]) != (None, 0):
            columns[f"?{i}"] = Column(name, [row.at(i) for row in rows] * len(sides), (i,))
    if any(sides):
        columns["type"] = Column("type", ["c" if x > 0 else "p" for x in sides for _ in rows])
    elif len(sides) == 2:  # The prices will show which half of a row is the call.
        columns["half"] = Column("half", [x for x in "01" for _ in rows])
    return Table(columns, [row.line for row in rows] * len(sides), spelling, header.cells)


def _is_header(row: Row, title: Row) -> bool:
    """Whether `row` names the columns, so that `title` only happens to hold words such as Bid."""
    names = sum(recognise(x)[0] is not None for x in row.cells)
    return names > 2 and row.cells != title.cells and not any(map(is_number, row.cells))


def is_footer(row: Row) -> bool:
    """Whether a row is a total or a comment."""
    first = next(x for x in row.cells if x)
    return first.lower().rstrip(":") in _FOOTERS or (first[0] == "#" and not is_missing(first))


def _is_data(row: Row, header: Row, needed: list[int]) -> bool:
    """False for a note, a total, a separator or a repeat of the header."""
    if sum(map(bool, row.cells)) < 2 or is_footer(row):
        return False
    cells = [row.at(i) for i in needed]
    return row.cells != header.cells and any(is_number(x) or contract(x) for x in cells)


def _sides(found: dict[str, list[tuple[int, int]]], headings: list[Row]) -> list[int]:
    """The type of each option on a row, from left to right, with 0 where the header does not say."""
    marked = [side for role in VALUES for _, side in found.get(role, []) if side]
    if marked:
        return list(dict.fromkeys(marked))
    names = [
        ["".join(words(headings[-1].cells[i].split("(")[0])) for i, _ in found.get(role, [])]
        for role in VALUES
    ]
    if all(len(x) == len(set(x)) for x in names):
        return [0]
    for row in reversed(headings):
        order = [SIDES[x.lower()] for x in row.cells if x.lower() in SIDES]
        if len(set(order)) == 2:
            return list(dict.fromkeys(order))
    return [0, 0]


def _place(
    role: str, places: list[tuple[int, int]], header: Row, sides: list[int], n: int
) -> int | None:
    """The column that gives `role` for the nth option on a row."""
    if any(side for _, side in places) and any(sides):
        return next((i for i, side in places if side in (sides[n], 0)), None)
    first = words(header.cells[places[0][0]])
    twins = [i for i, _ in places if role == "contract" or words(header.cells[i]) == first]
    if len(twins) > len(sides) and role in (*VALUES, *TIMES, "strike"):
        name = header.cells[twins[0]]
        raise ValueError(f"Line {header.line} has {len(twins)} columns named {name!r}.")
    return twins[min(n, len(twins) - 1)]


def sign(cell: str) -> float:
    """+1 for a call and -1 for a put."""
    if is_missing(cell):
        return float("nan")
    flags = {"true": 1, "1": 1, "yes": 1, "false": -1, "0": -1, "-1": -1, "no": -1}
    value = (SIDES | flags).get(cell.lower())
    if value is None:
        raise ValueError(f"{cell!r} is neither a call nor a put.")
    return value
