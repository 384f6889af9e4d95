"""Continuous signals, fitted to the path that the model draws between a person's reports."""

from itertools import pairwise

import numpy as np

from cogstate._checks import Array
from cogstate._identification.tree import trajectories
from cogstate._model import Model, Signals
from cogstate._recording import Recording

# How far a person's gains are expected to be from the pooled ones, as a share of their size.
_PERSONAL = 0.2
# Only this many rows up to a report are near enough to it to show a signal's own error.
NEAR = 4
_LEAST_REPORTS = 3


def bridged(model: Model, history: Recording) -> Array:
    """Return the path through each state's reports under constant noise; NaN beyond them."""
    predicted = trajectories(model, history)[0]
    path = np.full(predicted.shape, np.nan)
    for i, (a, reports) in enumerate(zip(np.diag(model.A), history.reports.T, strict=True)):
        for start, end in pairwise(np.flatnonzero(~np.isnan(reports))):
            growth = np.cumsum(a ** np.arange(end - start))
            miss = (reports[end] - predicted[end, i]) * growth / growth[-1]
            path[start, i] = reports[start]
            path[start + 1 : end + 1, i] = predicted[start + 1 : end + 1, i] + miss
        path[~np.isnan(reports), i] = reports[~np.isnan(reports)]
    return np.asarray(np.clip(path, 0.0, 1.0))


def samples(path: Array, signal: Array) -> tuple[Array, Array]:
    known = ~np.isnan(signal) & ~np.isnan(path).any(axis=1)
    return path[known], signal[known]


def regress(path: Array, history: Recording, gains: Array, spread: Array, noise: Array) -> Signals:
    """Shrink each signal's gains toward given ones; the bound is the largest residual."""
    H, offset, bound = gains.copy(), np.zeros(len(gains)), np.full(len(gains), np.inf)
    for j, signal in enumerate(history.signals.T):
        x, z = samples(path, signal)
        if not len(z) or not noise[j] or not spread[j]:
            continue
        # The path's error persists from one report to the next, so rows are not independent.
        ridge = (noise[j] / spread[j]) ** 2 * max(len(z) / len(history.report_rows), 1)
        centred = x - x.mean(axis=0)
        H[j] += np.linalg.solve(
            centred.T @ centred + ridge * np.eye(x.shape[1]), centred.T @ (z - x @ H[j])
        )
        offset[j] = np.mean(z - x @ H[j])
        bound[j] = np.abs(z - x @ H[j] - offset[j]).max()
    return Signals(H, offset, bound)


def conformant(model: Model, history: Recording) -> Signals | None:
    """Return the least bounds that hold every sample anywhere within eps_v of the path."""
    if not history.signals.shape[1]:
        return None
    path = bridged(model, history)
    varies = np.array(
        [np.std(z) if len(z) else 0.0 for _, z in (samples(path, s) for s in history.signals.T)]
    )
    # A faint ridge only decides between states that moved together.
    H, offset, bound = regress(
        path, history, np.zeros((len(varies), len(model.C))), 50 * varies, varies
    )
    return Signals(H, offset, bound + np.abs(H) @ model.eps_v)


def personal(model: Model, history: Recording, gains: Array, noise: Array) -> Signals:
    """Fit the signals near pooled gains. The bound covers only their jitter from row to row."""
    spread = _PERSONAL * np.linalg.norm(gains, axis=1)
    H, offset, bound = regress(bridged(model, history), history, gains, spread, noise)
    for j in np.flatnonzero(np.isfinite(bound)):
        jumps = np.abs(np.diff(history.signals[~np.isnan(history.signals[:, j]), j]))
        ready = len(history.report_rows) >= _LEAST_REPORTS and len(jumps) >= NEAR
        bound[j] = np.quantile(jumps, 0.995) / 2 if ready else np.inf
    return Signals(H, offset, bound)


def widened(fitted: Signals, errors: Array, steps: Array) -> Signals:
    """Add to the bounds an error that was measured against reports, less the reports' rounding."""
    rounding = 2 * np.linalg.norm(fitted.H * steps, axis=1) / 12**0.5
    return fitted._replace(
        bound=fitted.bound + np.sqrt(np.maximum(errors**2 - rounding**2, errors**2 / 4))
    )


def pooled(paths: list[Array], people: list[Recording]) -> tuple[Array, Array]:
    """Return the gains that fit everyone, each with an offset of their own, and the deviations."""
    n, p = people[0].reports.shape[1], people[0].signals.shape[1]
    gains, noise = np.zeros((p, n)), np.zeros(p)
    for j in range(p):
        tables = []
        for path, one in zip(paths, people, strict=True):
            near = np.isin(np.arange(len(one)), one.report_rows[:, None] - np.arange(NEAR))
            table = np.column_stack(samples(path[near], one.signals[near, j]))
            if len(table) > NEAR:
                tables.append(table - table.mean(axis=0))
        if tables:
            table = np.concatenate(tables)
            gains[j] = np.linalg.lstsq(table[:, :-1], table[:, -1], rcond=1e-3)[0]
            noise[j] = np.std(table[:, -1] - table[:, :-1] @ gains[j])
    return gains, noise
