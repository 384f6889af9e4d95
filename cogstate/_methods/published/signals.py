"""Continuous signals, bounded as the paper bounds noise: by the least that fits."""

import numpy as np

from cogstate._methods.paths import bridged
from cogstate._methods.signals import NEAR, regress, samples, unused
from cogstate._model import Model, Signals
from cogstate._recording import Recording

# Keeps the fit defined on a scale that has no steps.
_LEAST_RIDGE = 1e-9


def conformant(model: Model, history: Recording) -> Signals:
    """Return the least bounds that hold every sample anywhere within eps_v of the path."""
    H, offset, bound = fitted = unused(history)
    path = bridged(model, history) if len(H) else H
    # States that moved together to within the rounding of their reports cannot be told apart.
    ridge = np.diag(history.steps**2 / 12 + _LEAST_RIDGE)
    for j, signal in enumerate(history.signals.T):
        table = samples(path, signal)
        if len(table) > NEAR and np.ptp(table[:, -1]):
            H[j], offset[j] = regress(table, H[j], len(table) * ridge)
            residuals = table[:, -1] - table[:, :-1] @ H[j] - offset[j]
            bound[j] = np.abs(residuals).max() + np.abs(H[j]) @ model.eps_v
    return fitted
