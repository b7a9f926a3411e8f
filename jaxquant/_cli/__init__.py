"""The `jaxquant` command."""

import typer

from .compare import compare
from .runtime import compile_quickly
from .terminal import errors_as_messages

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
app.command()(compare)


@app.callback()
def _about() -> None:
    """Differentiable equity-option pricing on JAX."""


def main() -> None:
    compile_quickly()
    with errors_as_messages():
        app()
