"""The line that a long fit shows on a terminal."""

import io
import sys

import numpy as np
import pytest
from scipy.signal import lfilter
from tqdm import tqdm

import koopilot as kp
from koopilot.learning import progress


@pytest.mark.parametrize("terminal", [True, False])
def test_a_fit_counts_its_models_on_a_terminal_and_keeps_a_file_clean(monkeypatch, terminal):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    at_once = {"delay": 0, "mininterval": 0}
    monkeypatch.setattr(progress, "tqdm", lambda **given: tqdm(**given | at_once))
    monkeypatch.setattr(sys, "stderr", stream := Stream())
    u = np.random.default_rng(0).normal(size=200)
    kp.Oblique().fit(kp.Trajectories(lfilter([0, 1], [1, -0.5], u), u, 1.0))
    shown = stream.getvalue()
    assert "1 models tried, last a linear model" in shown if terminal else not shown
