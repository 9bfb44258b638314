import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import koopilot as kp
from koopilot.data.samples import FOLDS, Samples


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 40), max_size=15), st.integers(0, 3), st.booleans())
def test_no_pair_window_or_fold_bridges_two_runs(lengths, delays, feedthrough):
    runs = [1000.0 * i + np.arange(length) for i, length in enumerate([20, *lengths])]
    samples = Samples.of(kp.Trajectories(runs, runs, 1.0), delays, feedthrough)
    s, v, following = samples.pairs(samples.rows())
    assert len(s) == sum(max(len(run) - 1 - delays, 0) for run in runs)
    assert np.all(following - s == 1) and np.all(v[:, 0] == s[:, 0] + feedthrough)

    start, _, outputs, mask = samples.windows(7, 500, np.random.default_rng(0))
    expected = start[:, None, :1] + 1 + np.arange(7)[:, None]
    assert np.array_equal(outputs * mask, expected * mask)

    folds = [samples.split(part) for part in range(FOLDS)]
    assert sorted(np.concatenate([held.rows() for _, held in folds])) == list(samples.rows())
    for rest, held in folds:
        assert len(held) and sorted([*rest.rows(), *held.rows()]) == list(samples.rows())
