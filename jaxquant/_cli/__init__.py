"""The `jaxquant` command."""

import typer

from .calibrate import calibrate
from .compare import compare
from .price import price
from .runtime import prepare_process
from .terminal import errors_as_messages

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for _command in (calibrate, price, compare):
    app.command()(_command)


@app.callback()
def _about() -> None:
    """Differentiable equity-option pricing on JAX."""


def main() -> None:
    prepare_process()
    with errors_as_messages():
        app()
