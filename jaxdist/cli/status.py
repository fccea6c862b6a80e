"""A line on standard error that says what a command is doing, once it has been silent a while."""

import re
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import TextIO, cast

# Seconds of silence before it appears. A terminal's line is erased again, but a log's stays.
_TERMINAL_DELAY, _LOG_DELAY = 2.0, 10.0
_TICK = 0.25
_ESCAPE_CODE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")

_activity = "Starting"


def doing(activity: str) -> None:
    """Name the work that follows, as in "Reading ieee13"."""
    global _activity
    _activity = activity


class _StatusLine:
    def __init__(self, stream: TextIO) -> None:
        self.stream, self.is_terminal = stream, stream.isatty()
        self.lock = threading.RLock()
        self.start = self.last_output = time.monotonic()
        self.width, self.mid_line = 0, False

    def draw(self) -> None:
        with self.lock:
            now, delay = time.monotonic(), _TERMINAL_DELAY if self.is_terminal else _LOG_DELAY
            if self.mid_line or now - self.last_output < delay:
                return
            # Short enough not to wrap, which would leave a part that cannot be erased.
            line = f"{_activity:.60} ({now - self.start:.0f} s)"
            if self.is_terminal:
                self.stream.write(f"\r{line:{self.width}}")
                self.width = max(self.width, len(line))
            else:
                self.stream.write(f"{line}\n")
                self.last_output = now
            self.stream.flush()

    def erase(self) -> None:
        if self.width:
            self.stream.write(f"\r{'':{self.width}}\r")
            self.stream.flush()
            self.width = 0


class _Interrupting:
    """A stream that takes the status line away before it writes."""

    def __init__(self, stream: TextIO, status: _StatusLine) -> None:
        self._stream, self._status = stream, status

    def write(self, text: str) -> int:
        status = self._status
        with status.lock:
            status.erase()
            written = self._stream.write(text)
            status.last_output = time.monotonic()
            if visible := _ESCAPE_CODE.sub("", text):
                status.mid_line = not visible.endswith("\n")
            return written

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)


@contextmanager
def showing_status() -> Iterator[None]:
    status, done = _StatusLine(sys.stderr), threading.Event()

    def watch() -> None:
        while not done.wait(_TICK):
            status.draw()

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    out, err = (cast(TextIO, _Interrupting(x, status)) for x in (sys.stdout, sys.stderr))
    try:
        with redirect_stdout(out), redirect_stderr(err):
            yield
    finally:
        done.set()
        watcher.join()
        status.erase()
