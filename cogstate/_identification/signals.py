"""Continuous signals, fitted to the path that the model draws between a person's reports."""

from itertools import pairwise

import numpy as np

from cogstate._checks import Array
from cogstate._identification.tree import trajectories
from cogstate._model import Model, Signals
from cogstate._recording import Recording

# How far a person's gains are expected to be from the pooled ones, as shares of their size: all
# together, as with a livelier pupil, and each by itself.
_COMMON, _SEPARATE = 0.2, 0.07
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


def _samples(path: Array, signal: Array) -> Array:
    """Return rows of the states and then the signal, where all are known."""
    table = np.column_stack((path, signal))
    return table[~np.isnan(table).any(axis=1)]


def _at_reports(path: Array, history: Recording, j: int) -> Array:
    """Return one sample of signal j for each report: the mean of the rows just before it."""
    windows = (slice(max(row + 1 - NEAR, 0), row + 1) for row in history.report_rows)
    tables = (_samples(path[rows], history.signals[rows, j]) for rows in windows)
    return np.reshape(
        [table.mean(axis=0) for table in tables if len(table)], (-1, path.shape[1] + 1)
    )


def _regress(table: Array, gains: Array, penalty: Array) -> tuple[Array, float]:
    """Return the gains, shrunk toward given ones, and the offset."""
    x, z = table[:, :-1], table[:, -1]
    centred = x - x.mean(axis=0)
    gains = gains + np.linalg.solve(centred.T @ centred + penalty, centred.T @ (z - x @ gains))
    return gains, float(np.mean(z - x @ gains))


def _unused(history: Recording) -> Signals:
    p = history.signals.shape[1]
    return Signals(np.zeros((p, history.reports.shape[1])), np.zeros(p), np.full(p, np.inf))


def conformant(model: Model, history: Recording) -> Signals:
    """Return the least bounds that hold every sample anywhere within eps_v of the path."""
    H, offset, bound = fitted = _unused(history)
    path = bridged(model, history) if len(H) else H
    # States that moved together to within the rounding of their reports cannot be told apart.
    ridge = np.diag(history.steps**2 / 12 + 1e-9)
    for j, signal in enumerate(history.signals.T):
        table = _samples(path, signal)
        if len(table) > NEAR and np.ptp(table[:, -1]):
            H[j], offset[j] = _regress(table, H[j], len(table) * ridge)
            residuals = table[:, -1] - table[:, :-1] @ H[j] - offset[j]
            bound[j] = np.abs(residuals).max() + np.abs(H[j]) @ model.eps_v
    return fitted


def personal(model: Model, history: Recording, gains: Array, noise: Array) -> Signals:
    """Fit the signals near pooled gains. The bound covers only their jitter from row to row."""
    H, offset, bound = fitted = _unused(history)
    path = bridged(model, history)
    for j, (signal, pooled) in enumerate(zip(history.signals.T, gains, strict=True)):
        table = _at_reports(path, history, j)
        if len(table) >= _LEAST_REPORTS and noise[j] and pooled.any():
            separate = _SEPARATE**2 * (pooled @ pooled) * np.eye(len(pooled))
            covariance = _COMMON**2 * np.outer(pooled, pooled) + separate
            H[j], offset[j] = _regress(table, pooled, noise[j] ** 2 * np.linalg.inv(covariance))
            bound[j] = np.quantile(np.abs(np.diff(signal[~np.isnan(signal)])), 0.995) / 2
    return fitted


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
        tables = [_at_reports(path, one, j) for path, one in zip(paths, people, strict=True)]
        tables = [table - table.mean(axis=0) for table in tables if len(table) >= _LEAST_REPORTS]
        if tables:
            table = np.concatenate(tables)
            gains[j] = np.linalg.lstsq(table[:, :-1], table[:, -1], rcond=1e-3)[0]
            noise[j] = np.std(table[:, -1] - table[:, :-1] @ gains[j])
    return gains, noise
