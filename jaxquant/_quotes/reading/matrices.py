"""Volatilities with strikes along one edge and expiries along the other."""

from .cells import Row
from .chains import is_footer
from .columns import LEVELS, TIMES, recognise, words
from .spelling import Spelling, is_missing, is_number, is_time
from .table import Column, Table

# What a column before the volatilities may say of its row.
_BESIDE = (*TIMES, "date", "spot", "forward", "rate", "dividend")


def as_matrix(header: Row, below: list[Row], spelling: Spelling) -> Table | None:
    """The matrix under `header` with a row for each cell, or None if there is no matrix."""
    # The columns of volatilities. Those before them are `leading`, and `edge` labels the rows.
    grid = [i for i, x in enumerate(header.cells) if i and _is_label(x)]
    if len(grid) < 2 or not below or not is_number(below[0].at(grid[len(grid) // 2]) or "0"):
        return None
    start = grid[0]
    is_short = len(below[0].cells) <= grid[-1] - len(grid) // 2
    if is_short or any(map(is_time, below[0].cells[start:])):
        return None
    if is_time(header.cells[0]) and is_time(below[0].at(0)):
        return None
    leading = {recognise(x)[0]: i for i, x in enumerate(header.cells[:start])}
    first = next((i for i in range(start) if is_time(below[0].at(i))), start - 1)
    corner = words(header.cells[first])
    edge_role = recognise(corner[0])[0] if corner else None
    edge = next((leading[x] for x in (*TIMES, "date") if x in leading), first)
    level = next((x for x in corner if recognise(x)[0] in LEVELS), "")

    times_across = all(is_time(header.cells[i]) for i in grid)
    times_down = is_time(below[0].at(edge)) or "%" in header.cells[start]
    if not (times_across or times_down):
        times_down = edge_role in TIMES or any(x in leading for x in TIMES)
        times_across = not times_down and (edge_role in LEVELS or "%" in below[0].at(edge))
    if not (times_across or times_down):
        if any(map(is_number, header.cells[:start])) or len(below) < 2:
            return None
        raise ValueError(
            f"Line {header.line} starts a matrix with numbers along both edges. Write 'maturity' or "
            "'strike' in its corner cell, to say what the first column holds."
        )
    below = [x for x in below if x.cells != header.cells and not is_footer(x)]
    extras = {role: i for role, i in leading.items() if role in _BESIDE}
    if not below:
        return None
    if times_across:
        across, extras = "maturity", {"level": start - 1}
    else:
        across = "level"
        if "date" in extras and len({row.at(extras["date"]) for row in below}) == len(below):
            extras.setdefault("expiry", extras.pop("date"))
        if not any(x in extras for x in TIMES):
            extras["maturity"] = edge
    edge, labelled = extras.get("level", edge), set(grid)
    _check_labels(header, below, edge, grid)
    cells = [
        (row, i)
        for row in below
        if _is_label(row.at(edge))
        for i, cell in enumerate(row.cells)
        if i in labelled and not is_missing(cell)
    ]
    if not cells:
        return None
    columns = {
        role: Column(header.cells[i], [row.at(i) for row, _ in cells]) for role, i in extras.items()
    }
    for i in set(range(start)) - set(extras.values()):
        columns[f"?{i}"] = Column(header.cells[i], [row.at(i) for row, _ in cells])
    columns[across] = Column(" ".join(corner), [header.cells[i] for _, i in cells])
    columns["level"] = Column(level, columns["level"].cells)
    columns["vol"] = Column("volatility", [row.cells[i] for row, i in cells])
    return Table(columns, [row.line for row, _ in cells], spelling)


def _is_label(cell: str) -> bool:
    return is_number(cell) or is_time(cell)


def _check_labels(header: Row, below: list[Row], edge: int, grid: list[int]) -> None:
    """Refuse a row or a column of numbers that a damaged label would silently leave out."""
    for row in below:
        label = row.at(edge)
        if sum(map(is_number, row.cells[grid[0] :])) > max(1, len(grid) / 2):
            if not _is_label(label):
                raise ValueError(f"Line {row.line}: {label!r} is not a strike or an expiry.")
            if any(row.cells[len(header.cells) :]):
                raise ValueError(f"Line {row.line} has more cells than the header.")
    for i, label in enumerate(header.cells):
        is_name = i < grid[0] and not is_missing(label) and not any(map(str.isdigit, label))
        if i > edge and not (is_name or _is_label(label)) and is_number(below[0].at(i)):
            raise ValueError(f"Line {header.line}: {label!r} is not a strike or an expiry.")
