"""The form of one output's transfer function: the simplest that the readings bear out."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from koopilot.learning import progress
from koopilot.learning.linear.likelihood import Channel
from koopilot.learning.linear.starts import starts
from koopilot.learning.linear.transfer import ACTS, CALM, LOADED, Form, Transfer

MOST_POLES = 4  # a plant that needs more is left to subspace identification
STARTS = 4  # of different kinds, that are fitted in full
WORTH = 0.005  # of the squared error: a larger form that gains less is the last
GLANCE = 4  # iterations, after which the neighbours of a form can be ranked


def search(channel: Channel) -> list[Transfer]:
    """The best fit of every form that was tried, ranked.

    From the best of a few starts, the form is changed in one respect at a time while that helps.
    """
    kinds: dict[tuple[int, ...], Transfer] = {}
    for start in _ranked(map(_with_likelier_load, starts(channel))):
        scale = tuple(np.round(np.log1p(start.dead_times)))
        kinds.setdefault((start.form.poles, start.form.zeros, start.form.unstable, *scale), start)
    tried: dict[Form, Transfer] = {}

    def keep(fit: Transfer) -> None:
        progress.step("transfer function")
        tried[fit.form] = _ranked([fit, tried.get(fit.form, fit)])[0]

    simplest = [start for start in kinds.values() if start.form.poles == 1]
    for start in dict.fromkeys(list(kinds.values())[:STARTS] + simplest[:1]):
        keep(start.fitted())
    explored, last = set[Form](), None
    while (best := _ranked(tried.values())[0]).form not in explored:
        if (
            last
            and best.size > last.size
            and best.criterion > last.criterion - WORTH * channel.count
        ):
            break
        explored.add(best.form)
        last = best
        neighbours = [one for one in _neighbours(best) if one.form not in explored]
        glances = [_with_likelier_load(one).fitted(GLANCE) for one in neighbours]
        for rank, fit in enumerate(_ranked(glances)):
            keep(fit.fitted() if rank < 3 else fit)
    return _ranked(tried.values())


def with_whole_dead_times(fit: Transfer) -> Transfer:
    """Each is rounded, or dropped if its input does next to nothing, unless the readings object."""
    for i, dead_time in enumerate(fit.dead_times):
        rounded = np.round(dead_time)
        for whole in (0.0, rounded) if fit.significance[i] < ACTS else (rounded,):
            dead_times = np.where(np.arange(len(fit.dead_times)) == i, whole, fit.dead_times)
            simpler = replace(fit, dead_times=dead_times, fixed=True).fitted(GLANCE)
            if simpler.criterion <= fit.criterion:
                fit = simpler
                break
    return fit


def _with_likelier_load(start: Transfer) -> Transfer:
    """Its own or a slow one. Begun too calm, a fit spends the plant's poles on a strong drift."""
    return _ranked([start, replace(start, disturbance=LOADED)])[0]


def _neighbours(fit: Transfer) -> Iterator[Transfer]:
    """Each starts with about the same response: a lag is traded for as much dead time."""
    form, late = fit.form, fit.dead_times
    lags, rising = np.split(fit.roots, [form.lags])
    lags = lags[np.argsort(np.abs(lags))]  # the slowest first

    def other(roots: np.ndarray, dead_times: np.ndarray, **changes: int) -> Transfer:
        # A pair that has lost one of its two poles leaves a plain lag.
        lone = (roots.imag != 0) & ~np.isin(roots.conj(), roots)
        roots = np.where(lone, -np.abs(roots), roots)
        changed = form._replace(lags=len(roots), **changes)  # type: ignore[arg-type]
        changed = changed._replace(zeros=min(changed.zeros, changed.poles))
        roots = np.r_[roots, rising if len(rising) else [0.3 / fit.channel.characteristic_time]]
        roots = roots[: changed.lags + changed.unstable]
        return Transfer.with_lags(fit.channel, changed, roots, dead_times.clip(0), fit.disturbance)

    yield other(lags, late, at_rest=not form.at_rest)
    yield replace(other(lags, late, disturbed=not form.disturbed), disturbance=CALM)
    if form.poles < MOST_POLES:
        lag = max(late.min(initial=np.inf) / 2 if len(late) else 0, 1.0)
        lag = min(lag, fit.channel.characteristic_time / 2)
        yield other(np.r_[lags, -1 / lag], late - lag + 0.5)
        if form.zeros < form.poles:  # a slow tail
            yield other(
                np.r_[lags, -0.5 / fit.channel.characteristic_time], late, zeros=form.zeros + 1
            )
    if form.zeros < form.poles:
        yield other(lags, late / 2, zeros=form.zeros + 1)
        yield other(lags, late - 0.5, zeros=form.zeros + 1)
    if form.zeros:
        yield other(lags, late + 0.5, zeros=form.zeros - 1)
    if form.lags and form.poles > 1:
        yield other(lags[:-1], late + 1 / abs(lags[-1]) - 0.5)
    if form.lags and form.poles > 1 and form.zeros:
        yield other(lags[1:], late, zeros=form.zeros - 1)
    if form.unstable:
        if form.integrators < 2:
            yield other(lags, late, unstable=False, integrators=form.integrators + 1)
        yield other(np.r_[-rising, lags], late, unstable=False)
    for more in (1, 2):
        if more <= form.lags and form.integrators + more <= 2:
            yield other(lags[more:], late, integrators=form.integrators + more)
    if form.integrators:
        fewer = form.integrators - 1
        yield other(np.r_[-0.3 / fit.channel.characteristic_time, lags], late, integrators=fewer)
        if not form.unstable:
            yield other(lags, late, integrators=fewer, unstable=True)


def _ranked(fits: Iterable[Transfer]) -> list[Transfer]:
    return sorted(fits, key=lambda fit: fit.criterion)
