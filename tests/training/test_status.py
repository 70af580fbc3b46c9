"""The status line, whose clock is replaced here."""

import threading

import pytest

from torchclust import MixDPFA, simulate
from torchclust._dependence import groups
from torchclust._utils import pace
from torchclust.training._callbacks import StatusLine


@pytest.fixture
def recording(monkeypatch):
    monkeypatch.delenv("TORCHCLUST_QUIET", raising=False)
    return simulate.populations((6, 5), 400, seed=0)[0]


def test_a_line_is_shown_in_the_middle_of_a_step(recording, monkeypatch, capsys):
    monkeypatch.setattr("torchclust.training._callbacks._SECONDS", 0.01)
    shown, show, test = threading.Semaphore(0), StatusLine._show, groups.groups
    monkeypatch.setattr(
        StatusLine,
        "_show",
        lambda self, module: show(self, module) or (self._notes[:1] == ["naps 0/1"] and shown.release()),
    )

    def slow_test(*arguments):
        for _ in pace.counted([0], "naps"):
            assert shown.acquire(timeout=60) and shown.acquire(timeout=60)
        return test(*arguments)

    monkeypatch.setattr(groups, "groups", slow_test)
    MixDPFA(seed=0).fit(recording)
    assert "test (1/5), naps 0/1" in capsys.readouterr().err


def test_a_short_fit_is_silent(recording, monkeypatch, capsys):
    monkeypatch.setattr("torchclust.training._callbacks._SECONDS", 600)
    MixDPFA(seed=0).fit(recording)
    assert capsys.readouterr() == ("", "")


def test_ctrl_c_ends_the_line_and_the_fit(recording, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(groups, "groups", interrupt)
    with pytest.raises(KeyboardInterrupt):
        MixDPFA(seed=0).fit(recording)
    assert pace.NOTES.get() is None
