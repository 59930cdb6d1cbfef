"""Word of a long wait."""

import pytest

from pymc_gaussmarkov._posterior.condition import progress


def run(seconds_each, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])

    def task(seconds):
        clock[0] += seconds
        return 1

    with progress.Progress("", 100, enabled=False) as bar:
        bar.untimed(lambda: task(500))  # as if it had to compile
        for _ in range(9):
            bar.advance(task(seconds_each))


def test_a_helper_that_will_take_over_a_minute_says_so_once(monkeypatch):
    with pytest.warns(UserWarning, match="about 5 min; to shorten it, .* thin the trace") as caught:
        run(3, monkeypatch)
    assert len(caught) == 1


def test_a_shorter_one_says_nothing(monkeypatch, recwarn):
    run(0.5, monkeypatch)
    assert not recwarn.list
