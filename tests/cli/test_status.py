import io
import sys
import time

import pytest

from jaxdist.cli import status

pytestmark = pytest.mark.quick


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def screen(self):
        """What is left to see, after every carriage return."""
        lines = []
        for line in self.getvalue().split("\n"):
            shown = ""
            for part in line.split("\r"):
                shown = part + shown[len(part) :]
            lines.append(shown.rstrip())
        return lines


def wait_for(text, stream):
    for _ in range(3000):
        if text in stream.getvalue():
            return
        time.sleep(0.01)
    raise AssertionError(f"{text} never appeared")


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    for name in ("_TERMINAL_DELAY", "_LOG_DELAY", "_TICK"):
        monkeypatch.setattr(status, name, 0.01)


def test_a_terminal_shows_the_work_and_keeps_only_the_results(monkeypatch):
    terminal = Terminal()
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, terminal)
    with status.showing_status():
        for activity in ("Reading a long name", "Fitting"):
            status.doing(activity)
            wait_for(activity, terminal)
            print("done")
        status.doing("Saving")
        wait_for("Saving", terminal)
    assert terminal.screen() == ["done", "done", ""]


def test_a_log_gets_whole_lines_and_the_results_get_none(monkeypatch):
    out, log = io.StringIO(), io.StringIO()
    monkeypatch.setattr(sys, "stdout", out)
    monkeypatch.setattr(sys, "stderr", log)
    with status.showing_status():
        status.doing("Fitting")
        wait_for("Fitting", log)
        print("{}")
    assert out.getvalue() == "{}\n" and "\r" not in log.getvalue()
