"""Writing to a terminal. Text from files and arguments is never read as markup or control codes."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text


def _plain(text: object) -> Text:
    return Text("".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text)))


def say(text: object = "", stderr: bool = False) -> None:
    Console(stderr=stderr).print(_plain(text), soft_wrap=True)


def show_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(title=_plain(title), title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False)
    for i, name in enumerate(header):
        table.add_column(_plain(name), justify="right" if i else "left", no_wrap=True)
    for row in rows:
        table.add_row(*map(_plain, row))
    console = Console()
    # A narrow terminal wraps the lines, which is better than cutting digits off.
    console.width = max(console.width, 160)
    console.print(table)


@contextlib.contextmanager
def errors_as_messages() -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, OSError) as error:
        say(f"Error: {error}", stderr=True)
        raise SystemExit(1) from None
