"""What the reader took each column for, what it assumed, and what it doubts."""

import dataclasses
from collections.abc import Iterable
from typing import Any


def listed(values: Iterable[Any], most: int = 6) -> str:
    """A few values for a message. `repr` keeps a file's control characters off the terminal."""
    shown = [repr(str(x)[:40]) for x in values]
    return ", ".join(shown[:most]) + f" and {len(shown) - most} more" * (len(shown) > most)


@dataclasses.dataclass
class Notes:
    """`used` maps a meaning to the names of its columns. Each of `doubts` becomes a warning."""

    used: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    ignored: list[str] = dataclasses.field(default_factory=list)
    assumed: list[str] = dataclasses.field(default_factory=list)
    doubts: list[str] = dataclasses.field(default_factory=list)

    def report(self, dropped: dict[str, int]) -> str:
        lines = ["Columns:"]
        lines += [f"  {meaning:<18}{listed(names)}" for meaning, names in self.used.items()]
        if self.ignored:
            lines.append(f"  {'not used':<18}{listed(self.ignored, 30)}")
        if self.assumed:
            lines += ["Assumed:", *(f"  {text}" for text in self.assumed)]
        counts = ", ".join(f"{n} {reason.replace('_', ' ')}" for reason, n in dropped.items())
        return "\n".join([*lines, f"Dropped: {counts or 'nothing'}"])
