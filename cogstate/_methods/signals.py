"""What the methods' fits of continuous signals have in common."""

import numpy as np

from cogstate._checks import Array
from cogstate._model import Signals
from cogstate._recording import Recording

# Only this many rows up to a report are near enough to it to show a signal's own error.
NEAR = 4


def samples(path: Array, signal: Array) -> Array:
    """Return rows of the states and then the signal, where all are known."""
    table = np.column_stack((path, signal))
    return table[~np.isnan(table).any(axis=1)]


def regress(table: Array, gains: Array, penalty: Array) -> tuple[Array, float]:
    """Return the gains, shrunk toward given ones, and the offset."""
    x, z = table[:, :-1], table[:, -1]
    centred = x - x.mean(axis=0)
    gains = gains + np.linalg.solve(centred.T @ centred + penalty, centred.T @ (z - x @ gains))
    return gains, float(np.mean(z - x @ gains))


def unused(history: Recording) -> Signals:
    p = history.signals.shape[1]
    return Signals(np.zeros((p, history.reports.shape[1])), np.zeros(p), np.full(p, np.inf))
