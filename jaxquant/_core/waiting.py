"""A line that tells a person at a terminal or notebook what is being compiled.

JAX reports the start and the end of each trace, lowering and compile. What is being compiled is read
from the call stack only then, so a call that compiles nothing pays nothing.
"""

import contextlib
import inspect
import os
import shutil
import sys
import threading
import time
from types import FrameType
from typing import Any

import equinox as eqx
import jax

from .compiling import ENTRY_NAMES
from .threads import calling_frame

_EVENTS = "/jax/core/compile/"
_PATIENCE = 2.0  # Seconds of compiling before anything is shown.
_PAUSE = 0.5  # Compiles that are further apart are separate waits.
_TICK = 0.25


class _TerminalLine:
    def __init__(self) -> None:
        self.width = 0

    def show(self, text: str) -> None:
        # A progress bar takes over stderr while it runs.
        if sys.stderr is sys.__stderr__:
            text = text[: shutil.get_terminal_size().columns - 1]
            with contextlib.suppress(OSError, ValueError):
                print(f"\r{text:{self.width}}\r", end="", file=sys.stderr, flush=True)
            self.width = len(text)


class _NotebookLine:
    def __init__(self) -> None:
        self.handle: Any = None

    def show(self, text: str) -> None:
        if self.handle is None:
            display = sys.modules["IPython.display"].display
            self.handle = display({"text/plain": text}, raw=True, display_id=True)
        else:
            self.handle.update({"text/plain": text}, raw=True)


class _Notice:
    """Follows JAX's events from every thread, and keeps one line up to date."""

    def __init__(self, make_line: type[_TerminalLine | _NotebookLine]) -> None:
        self.make_line, self.line, self.text = make_line, make_line(), ""
        self.lock, self.depths, self.subjects = threading.Lock(), {}, {}
        self.since: float | None = None
        self.ended = 0.0

    def begin(self, event: str, value: float, **details: Any) -> None:
        if not event.startswith(_EVENTS):
            return
        thread = threading.get_ident()
        self.depths[thread] = self.depths.get(thread, 0) + 1
        if self.depths[thread] > 1 or not (subject := _subject(str(details.get("fun_name")))):
            return
        with self.lock:
            self.subjects[thread] = subject
            if self.since is None:
                self.since, self.line = time.monotonic(), self.make_line()
                threading.Thread(target=self._follow, args=(self.since,), daemon=True).start()

    def end(self, event: str, duration_secs: float, **_: Any) -> None:
        thread = threading.get_ident()
        if not event.startswith(_EVENTS) or not self.depths.get(thread):
            return
        self.depths[thread] -= 1
        if self.depths[thread] == 0 and thread in self.subjects:
            with self.lock:
                del self.subjects[thread]
                self.ended = time.monotonic()
                # The caller may print next, so the line cannot wait for a tick to be cleared.
                self._show("")

    def _follow(self, since: float) -> None:
        while True:
            time.sleep(_TICK)
            with self.lock:
                now = time.monotonic()
                if not self.subjects and now - self.ended > _PAUSE:
                    self.since = None
                    return
                if self.subjects and now - since > _PATIENCE:
                    subjects = " and ".join(dict.fromkeys(self.subjects.values()))
                    self._show(f"jaxquant is compiling {subjects}: {now - since:.0f} s")

    def _show(self, text: str) -> None:
        if text != self.text:
            self.line.show(text)
            self.text = text


def _subject(compiled: str) -> str | None:
    """Such as "calibrate for Heston", from the outermost call into the library, if there is one."""
    call, call_with_model = _outermost_calls(inspect.currentframe())
    if not call_with_model and (caller := calling_frame()):
        call, call_with_model = _outermost_calls(caller)
    # Reverse mode compiles its backward sweep after `price` has returned.
    return call_with_model or call or ("a gradient" if compiled in ENTRY_NAMES else None)


def _outermost_calls(frame: FrameType | None) -> tuple[str | None, str | None]:
    call, call_with_model = None, None
    while frame:
        module, name = frame.f_globals.get("__name__"), frame.f_code.co_name
        if str(module).startswith("jaxquant.") and module != __name__ and name[0].isalpha():
            call, model = name, frame.f_locals.get("model")
            kind = model if isinstance(model, type) else type(model)
            if issubclass(kind, eqx.Module) and kind.__name__.isprintable():
                call_with_model = f"{name} for {kind.__name__}"
        frame = frame.f_back
    return call, call_with_model


def announce_long_compiles() -> None:
    """Listen to JAX, if a person is watching and has not set `JAXQUANT_QUIET`."""
    if os.environ.get("JAXQUANT_QUIET", "0") not in ("", "0"):
        return
    ipython = sys.modules.get("IPython")
    if "IPython.display" in sys.modules and ipython and hasattr(ipython.get_ipython(), "kernel"):
        notice = _Notice(_NotebookLine)
    elif sys.__stderr__ and not sys.__stderr__.closed and sys.__stderr__.isatty():
        notice = _Notice(_TerminalLine)
    else:
        return
    jax.monitoring.register_scalar_listener(notice.begin)
    jax.monitoring.register_event_duration_secs_listener(notice.end)
