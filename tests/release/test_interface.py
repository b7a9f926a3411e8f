"""A call that worked in a release still binds to the same arguments, with the same defaults."""

import json

import pytest

from ..helpers import DATA
from .interface import interface

RELEASES = sorted(DATA.glob("interface_*.json"))


def breaks(old, new):
    """Whether some call that bound to the arguments `old` would fail or change under `new`."""
    if old is None or new is None:
        return old != new
    kept = {argument[0]: argument for argument in new}
    names = {argument[0] for argument in old}
    for i, argument in enumerate(old):
        name, kind, *default = argument
        if name not in kept or kept[name][1] != kind or (default and kept[name][2:] != default):
            return True
        if kind.startswith("POSITIONAL") and new[i][0] != name:
            return True
    return any(len(x) == 2 and not x[1].startswith("VAR") for x in new if x[0] not in names)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_argument_and_default_is_kept(release):
    now, released = interface(), json.loads(release.read_text())
    assert len(released) > 1000
    assert [
        name for name, old in released.items() if name not in now or breaks(old, now[name])
    ] == []


A, B = ["a", "POSITIONAL_OR_KEYWORD"], ["b", "POSITIONAL_OR_KEYWORD", "1"]


@pytest.mark.parametrize(
    ("new", "is_break"),
    [
        ([A, B, ["c", "KEYWORD_ONLY", "None"]], False),
        ([A, B, ["c", "KEYWORD_ONLY"]], True),
        ([A, ["c", "POSITIONAL_OR_KEYWORD", "1"], B], True),
        ([A, ["b", "POSITIONAL_OR_KEYWORD", "2"]], True),
        ([A, ["b", "KEYWORD_ONLY", "1"]], True),
        ([A], True),
    ],
)
def test_only_an_optional_addition_is_no_break(new, is_break):
    assert breaks([A, B], new) == is_break
