"""The public interface as plain data. `python -m tests.release.interface` prints it as JSON."""

import dataclasses
import inspect
import json

import typer

import jaxquant as jq
from jaxquant._cli import app


def shown(value):
    return repr(value).partition(" at 0x")[0].removesuffix(">")


def arguments(function):
    """Each argument as [name, kind, default]. A required one has no default."""
    return [
        [p.name, p.kind.name, *([] if p.default is p.empty else [shown(p.default)])]
        for p in inspect.signature(function).parameters.values()
    ]


def members(cls):
    names = {name for owner in cls.__mro__[:-1] if owner is not tuple for name in vars(owner)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    return sorted(name for name in names if not name.startswith("_"))


def describe(name, value):
    if not inspect.isclass(value):
        return {name: arguments(value)}
    found = {name: arguments(value)}
    for base in value.__mro__[1:]:
        if getattr(jq, base.__name__, None) is base:
            found[f"{name} is {base.__name__}"] = None
    for member in members(value):
        attribute = getattr(value, member, None)
        found[f"{name}.{member}"] = arguments(attribute) if inspect.isroutine(attribute) else None
    return found


def interface():
    """Each public name, with its arguments if it can be called, and each command-line option."""
    found = {}
    for prefix, module in (("", jq), ("plot.", jq.plot), ("datasets.", jq.datasets)):
        for name in getattr(module, "__all__", dir(module)):
            value = getattr(module, name)
            if not name.startswith("_") and getattr(value, "__module__", "").startswith("jaxquant"):
                found |= describe(prefix + name, value)
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            default = [] if option.required else [str(option.default)]
            for flag in (*option.opts, *option.secondary_opts):
                found[f"jaxquant {name} {flag}"] = [[flag, "KEYWORD_ONLY", *default]]
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
