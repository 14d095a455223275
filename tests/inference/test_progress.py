"""Long work shows a line on a terminal, and leaves none behind."""

import io
import threading

import pytest

import ecojax as ej
from ecojax.inference import _progress


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.written = threading.Event()

    def isatty(self):
        return True

    def flush(self):
        self.written.set()


@pytest.fixture
def delay(monkeypatch):
    monkeypatch.setattr(_progress, "DELAY", 0.01)


def test_nested_tasks_share_one_line_which_is_erased(delay, monkeypatch):
    monkeypatch.setattr("sys.stderr", screen := Terminal())
    with _progress.task("Checking"):
        for _ in _progress.counted([1], 2000, "refits"):
            while "refits" not in screen.getvalue():
                assert screen.written.wait(30)
                screen.written.clear()
    *lines, erased, left = screen.getvalue().split("\r")
    assert any(line.startswith("Checking: 1 of 2,000 refits (") for line in lines)
    assert erased.isspace() and len(erased) >= len(lines[-1]) and not left


def test_it_can_be_hidden_and_stays_out_of_files(delay, monkeypatch):
    for screen, label in ((Terminal(), None), (io.StringIO(), "Fitting")):
        monkeypatch.setattr("sys.stderr", screen)
        with _progress.task(label), _progress.task("Inside"):
            threading.Event().wait(0.1)
        assert screen.getvalue() == ""


@pytest.mark.slow
def test_check_says_what_it_is_doing(delay, monkeypatch):
    sites = ej.Surveys([[0, 0, 0], [1, 0, 1], [1, 1, 1], [0, 1, 0]], counts=[30, 20, 10, 20])
    fit = ej.fit_mle(ej.models.occupancy(sites))
    monkeypatch.setattr("sys.stderr", screen := Terminal())
    fit.check()
    assert "Checking goodness of fit: " in screen.getvalue()
    assert " of 200 refits" in screen.getvalue()
