"""Simulated drivers in the paper's protocol, with their true states."""

from typing import Literal, NamedTuple, get_args

import numpy as np

from cogstate import _checks
from cogstate._checks import Array, Integers
from cogstate._recording import Recording

Violation = Literal["asymmetry", "coupling", "late", "stray"]

_STATES = ("trust", "risk", "workload")
_SIGNALS = ("gaze_on_road", "pupil")
_SIGNAL_GAINS = np.array([[-0.8, 0.4, 0.0], [0.0, 0.3, 1.0]])
_RATING_STEP = 0.05


class SimulatedStudy(NamedTuple):
    """What an experimenter would record, and the hidden states, both by participant."""

    recordings: dict[str, Recording]
    truth: dict[str, Array]


def simulate(
    people: int = 20,
    seed: int = 0,
    *,
    steps: int = 520,
    noise: float = 1.0,
    time_constants: tuple[float, float] = (15.0, 60.0),
    violations: tuple[Violation, ...] = (),
    signals: bool = False,
) -> SimulatedStudy:
    """Simulate drivers who pass construction zones, at 1 Hz, with a report about every minute.

    Trust falls in a zone while risk and workload rise. Each drifts under bounded noise, and is
    rated from 0 to 100 in steps of 5. A driver relies on the automation while their trust is
    high, their risk is low, or both. A driver depends only on the seed and on their number.

    Parameters
    ----------
    noise : float
        Scales the drift. At 1 the published method scores about as it does in the paper.
    time_constants : (float, float)
        The range, in seconds, of how fast a state follows the input.
    violations : tuple of str
        Ways to break the model: "asymmetry" (a faster rise than recovery), "coupling" (the
        states drive each other), "late" (reactions up to 6 s late) and "stray" (1% of
        reliance values flipped).
    signals : bool
        Also record gaze and pupil size, affine in the state with bounded noise and gaps.

    Examples
    --------
    >>> recordings, truth = cs.simulate(2, seed=1)
    >>> recordings["sim01"], truth["sim01"].shape
    (<Recording of trust, risk, workload: 520 rows, 9 reports>, (520, 3))
    """
    people = _checks.whole(people, "simulate: people", 1)
    steps = _checks.whole(steps, "simulate: steps", 2)
    for violation in violations:
        if violation not in get_args(Violation):
            raise ValueError(f"simulate: {violation!r} is not one of {get_args(Violation)}")
    if not (noise >= 0 and 1 <= time_constants[0] <= time_constants[1]):
        raise ValueError("simulate: noise must not be negative, and time constants rise from 1")
    study = SimulatedStudy({}, {})
    for number in range(1, people + 1):
        route, mind, choices, senses = np.random.default_rng([seed, number]).spawn(4)
        zones = _zones(route, steps)
        states = _states(mind, zones, noise, time_constants, violations)
        name = f"sim{number:02}"
        study.truth[name] = states
        study.recordings[name] = Recording(
            zones,
            _reliance(choices, states, violations),
            _reports(route, states),
            _RATING_STEP,
            signals=_signals(senses, states) if signals else None,
            scales=[[0, 100]] * 3,
            state_names=_STATES,
            input_names=["complexity"],
            signal_names=_SIGNALS if signals else None,
        )
    return study


def _zones(rng: np.random.Generator, steps: int) -> Array:
    zones, start = np.zeros(steps), int(rng.integers(15, 45))
    while start < steps:
        length = int(rng.integers(25, 51))
        zones[start : start + length] = 1
        start += length + int(rng.integers(40, 81))
    return zones


def _states(
    rng: np.random.Generator,
    zones: Array,
    noise: float,
    time_constants: tuple[float, float],
    violations: tuple[Violation, ...],
) -> Array:
    rate = 1 / rng.uniform(*time_constants, 3)
    rest = rng.uniform([0.6, 0.1, 0.15], [0.9, 0.35, 0.4])
    gain = rng.uniform([-0.45, 0.15, 0.1], [-0.05, 0.5, 0.45])
    bound = noise * rate * rng.uniform(0.1, 0.2, 3)
    coupling = rng.uniform(0.1, 0.35, (3, 3)) * [[0, -1, 0], [-1, 0, 0], [0, 1, 0]]
    shocks = rng.standard_normal((len(zones), 3))
    states, drift = np.empty((len(zones), 3)), 0.6 * shocks[-1]
    x = np.clip(rest + rng.uniform(-0.04, 0.04, 3), 0, 1)
    for k, zone in enumerate(zones):
        states[k] = x
        pull = rest + gain * zone - x
        if "coupling" in violations:
            pull += coupling @ (x - rest)
        if "asymmetry" in violations:
            pull *= np.where(pull * gain > 0, 1.6, 0.7)
        drift = np.clip(0.97 * drift + 0.16 * shocks[k], -1, 1)
        x = np.clip(x + rate * pull + bound * drift, 0, 1)
    return states


def _reliance(
    rng: np.random.Generator, states: Array, violations: tuple[Violation, ...]
) -> Integers:
    # A threshold is a share of the driver's own early range, so that most cross it in training.
    early = states[:200]
    trusts = states[:, 0] >= np.quantile(early[:, 0], rng.uniform(0.25, 0.5))
    feels_safe = states[:, 1] <= np.quantile(early[:, 1], rng.uniform(0.5, 0.75))
    reliance = (trusts, feels_safe, trusts & feels_safe)[rng.integers(3)]
    delay = rng.integers(2, 7)
    if "late" in violations:
        reliance = reliance[np.maximum(np.arange(len(states)) - delay, 0)]
    if "stray" in violations:
        reliance = reliance ^ (rng.random(len(states)) < 0.01)
    return np.asarray(reliance, dtype=np.int64)


def _reports(rng: np.random.Generator, states: Array) -> Array:
    planned = np.r_[0, 50, 100, 150, 200, np.arange(270, len(states) + 70, 70)]
    rows = planned + (planned > 0) * rng.integers(-10, 11, len(planned))
    rows = rows[rows < len(states)]
    felt = states[rows] + rng.uniform(-0.01, 0.01, (len(rows), 3))
    reports = np.full(states.shape, np.nan)
    reports[rows] = np.clip(np.floor(felt / _RATING_STEP + 0.5) / round(1 / _RATING_STEP), 0, 1)
    return reports


def _signals(rng: np.random.Generator, states: Array) -> Array:
    gains = _SIGNAL_GAINS * rng.uniform(0.8, 1.2, (2, 1))
    values = states @ gains.T + rng.uniform(0, 1, 2) + rng.uniform(-0.03, 0.03, (len(states), 2))
    blinks = np.repeat(rng.random((len(states) // 4 + 1, 2)) < 0.15, 4, axis=0)[: len(states)]
    return np.where(blinks, np.nan, values)
