"""Reliance forecasts by logistic regression, trained on forecasts that were really made ahead."""

import numpy as np
from scipy.special import expit, logit

from cogstate._checks import Array, Integers
from cogstate._identification.calibrated.person import Fit

HORIZONS = 2 ** np.arange(8)
FEATURES = 5


def index_of(fit: Fit) -> tuple[Array, float]:
    """Return `lean` and `level`: lean . x - level is how many errors x is on the relying side."""
    share = fit.drives / max(fit.drives.sum(), 0.5)
    lean = share * fit.direction / fit.error
    return lean, float(lean @ fit.threshold)


def habit_of(reliance: Integers) -> float:
    return float(logit((reliance.sum() + 2) / (len(reliance) + 4)))


def features(now: Array, ahead: Array, reliance: Integers, habit: float) -> Array:
    """Describe each forecast, from the index now (...) and at each step ahead (..., H)."""
    present = (2.0 * reliance - 1)[..., None]
    columns = (1.0, np.arcsinh(ahead), np.arcsinh(now)[..., None], present, habit)
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


def probabilities(weights: Array, described: Array) -> Array:
    """Apply the weights, which are interpolated between the horizons that they were fitted at."""
    steps = np.log2(1 + np.arange(described.shape[-2]))
    by_step = np.column_stack([np.interp(steps, np.log2(HORIZONS), column) for column in weights.T])
    return np.asarray(expit((described * by_step).sum(axis=-1)))


def untrained(spacing: float) -> Array:
    """Return cautious weights, in which the present reliance fades over half a spacing."""
    memory = np.exp(-2 * HORIZONS / spacing)
    zeros = np.zeros(len(HORIZONS))
    return np.column_stack((zeros, zeros + 1, zeros, memory, (1 - memory) / 2))


def train(examples: Array, spacing: float) -> Array:
    """Fit the weights to rows of (position in HORIZONS, reliance that followed, features)."""
    from sklearn.linear_model import LogisticRegression

    weights = untrained(spacing)
    for position in range(len(HORIZONS)):
        rows = examples[examples[:, 0] == position]
        if min(rows[:, 1].sum(), (1 - rows[:, 1]).sum()) >= 20:
            regression = LogisticRegression(fit_intercept=False, solver="newton-cholesky")
            weights[position] = regression.fit(rows[:, 2:], rows[:, 1]).coef_[0]
    return weights
