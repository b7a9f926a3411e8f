"""The line that says what is being compiled. Each wait ends on what is shown, not on a clock."""

import contextlib
import os
import subprocess
import sys
import threading

import jax
import pytest

import jaxquant as jq
from jaxquant._core import waiting

OPTION, MARKET = jq.European(100, 1), jq.Market(100)


@pytest.fixture
def line(monkeypatch):
    class Line:
        texts, is_shown = [], threading.Event()

        def show(self, text):
            self.texts.append(text)
            (self.is_shown.set if text else self.is_shown.clear)()

    monkeypatch.setattr(waiting, "_PATIENCE", 0.0)
    notice = waiting._Notice(Line)
    jax.monitoring.register_scalar_listener(notice.begin)
    jax.monitoring.register_event_duration_secs_listener(notice.end)
    yield Line
    jax.monitoring.unregister_scalar_listener(notice.begin)
    jax.monitoring.unregister_event_duration_listener(notice.end)


@pytest.mark.parametrize("call", [jq.price, jq.greeks])
def test_the_line_names_the_call_and_is_cleared_though_the_call_fails(line, call):
    class Slow(jq.AbstractFourierModel):
        def log_cf(self, u, t):
            assert line.is_shown.wait(60)
            raise KeyError("the user's own")

    with pytest.raises(KeyError, match="the user's own"):
        call(Slow(), OPTION, MARKET)
    assert line.texts[-2].startswith(f"jaxquant is compiling {call.__name__} for Slow: ")
    assert line.texts[-1] == ""


def test_the_users_own_code_is_not_announced(line):
    assert jax.jit(lambda x: x + int(line.is_shown.wait(3 * waiting._TICK)))(1) == 1
    assert line.texts == []


def test_the_backward_sweep_of_a_gradient_is_recognised():
    _, sweep = jax.vjp(
        lambda m: jq.price(m, jq.European([90] * 7, 1), MARKET), jq.BlackScholes(0.2)
    )
    subjects, ones = [], jax.numpy.ones(7)

    def listen(event, _, fun_name="", **__):
        subjects.append(waiting._subject(fun_name))

    jax.monitoring.register_scalar_listener(listen)
    sweep(ones)
    jax.monitoring.unregister_scalar_listener(listen)
    assert "a gradient" in subjects


SCRIPT = """
import time, jaxquant as jq
class Slow(jq.AbstractFourierModel):
    def log_cf(self, u, t):
        time.sleep(3)
        raise SystemExit("done")
jq.price(Slow(), jq.European(100, 1), jq.Market(100))
"""


@pytest.mark.skipif(os.name != "posix", reason="Needs a pseudo-terminal")
@pytest.mark.parametrize(
    ("is_terminal", "quiet", "is_shown"),
    [
        (True, "", True),
        pytest.param(True, "1", False, marks=pytest.mark.slow),
        pytest.param(False, "", False, marks=pytest.mark.slow),
    ],
)
def test_only_a_terminal_is_told(is_terminal, quiet, is_shown):
    reader, writer = os.openpty() if is_terminal else os.pipe()
    env = os.environ | {"JAXQUANT_QUIET": quiet, "COLUMNS": "80"}
    with subprocess.Popen([sys.executable, "-c", SCRIPT], stderr=writer, env=env):
        os.close(writer)
        text = ""
        with contextlib.suppress(OSError):  # A terminal's end of file.
            while chunk := os.read(reader, 4096):
                text += chunk.decode()
    os.close(reader)
    assert ("jaxquant is compiling price for Slow" in text) == is_shown
    *before, last = text.strip("\r\n").split("\r")
    assert last == "done" and not "".join(before[-1:]).strip()


def test_a_fit_is_named_in_the_threads_that_compile_its_parts():
    subjects = {}

    def listen(event, _, fun_name="", **__):
        if fun_name == "jit(_iterate)":
            subjects[threading.get_ident()] = waiting._subject(fun_name)

    quotes = jq.Quotes.from_vols([90, 100, 110], 1.0, 0.2, jq.Market(100.0))
    jax.monitoring.register_scalar_listener(listen)
    jq.calibrate(jq.BlackScholes, quotes, objective=lambda prices, quotes: prices - quotes.price)
    jax.monitoring.unregister_scalar_listener(listen)
    assert set(subjects.values()) == {"calibrate for BlackScholes"}
