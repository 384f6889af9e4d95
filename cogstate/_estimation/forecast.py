"""The probability of reliance, from boxes of states and from single states."""

from typing import NamedTuple

import numpy as np

import setlib as sl
from cogstate._checks import Array, Integers
from cogstate._identification.calibrated import forecaster
from cogstate._model import Model

# Half the thickness given to a flat box, to take the limit of a ratio of volumes.
_HAIR = 1e-9


def _share_below(level: Array, lower: Array, upper: Array) -> Array:
    """Return the share of each side of a box that lies below a face of a region."""
    width = upper - lower
    flat = (1 + np.sign(level - lower)) / 2
    share = np.where(width > 0, np.clip(level - lower, 0, width) / np.where(width, width, 1), flat)
    return np.where(level <= 0, 0.0, np.where(level >= 1, 1.0, share))


def box_probability(model: Model, lower: Array, upper: Array) -> Array:
    """Return P(reliance) for a state uniform in each box; the last axis holds the states."""
    if not model.regions:
        pairs = zip(lower.reshape(-1, len(model.C)), upper.reshape(-1, len(model.C)), strict=True)
        return np.reshape([_feasible_share(model, *pair) for pair in pairs], lower.shape[:-1])
    total = np.zeros(lower.shape[:-1])
    for box, probability in model.regions:
        inside = _share_below(box.upper, lower, upper) - _share_below(box.lower, lower, upper)
        total += probability * inside.prod(axis=-1)
    return np.clip(total, 0.0, 1.0)


def _feasible_share(model: Model, lower: Array, upper: Array) -> float:
    box = sl.Box(lower - _HAIR, upper + _HAIR)
    manual, relying = ((box & model.feasible_sets[value]).volume() for value in (0, 1))
    return relying / (manual + relying) if manual + relying else 0.5


class Outlook(NamedTuple):
    """What a forecast starts from. Each field may have the same leading axes, as a batch."""

    lower: Array
    upper: Array
    anchor: Array
    reliance: Integers


def forecast(model: Model, start: Outlook, inputs: Array) -> Array:
    """Return P(reliance) after each row of inputs."""
    rule = model.calibration
    if rule is None:
        return box_probability(model, *model._tube(start.lower, start.upper, inputs))
    guesses = np.array([(start.lower + start.upper) / 2, start.anchor])
    described = forecaster.features(model, rule.leaning, guesses, start.reliance, inputs)
    return forecaster.probabilities(rule.forecaster, described)


def point_probability(model: Model, states: Array) -> Array:
    """Return P(reliance) at each state, one a row."""
    if not model.regions:
        manual, relying = (model.feasible_sets[value].contains(states) for value in (0, 1))
        return np.where(manual == relying, 0.5, relying)
    probability = np.zeros(len(states))
    for region in model.regions:
        # The tree sends a state on a threshold to the lower side.
        lower, upper, inside = region.box.lower, region.box.upper, np.ones(len(states), bool)
        for i in np.flatnonzero(lower > 0):
            inside &= states[:, i] > lower[i]
        for i in np.flatnonzero(upper < 1):
            inside &= states[:, i] <= upper[i]
        probability += region.probability * inside
    return probability
