"""The questions that an adaptive automation asks of the estimate."""

from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import setlib as sl
from cogstate import _checks
from cogstate._checks import Array
from cogstate._estimation.estimator import Estimator

Verdict = Literal["surely", "possibly", "surely not"]


class Question(NamedTuple):
    """Ask for these states so many steps from now; 0 is at once."""

    steps: int
    states: tuple[int, ...]


def _sets(estimator: Estimator, inputs: Array) -> Iterator[sl.HybridZonotope]:
    """Yield the present set, then the set after each row of inputs."""
    states = estimator.estimate.set
    yield states
    if boxes := estimator._own_bounds(inputs):
        yield from boxes
        return
    for row in inputs:
        states = estimator.model._advance(states, row)
        yield states


def _inside(states: sl.HybridZonotope, region: sl.HybridZonotope, space: sl.Box) -> Verdict:
    states &= space
    if (states & region).is_empty():
        return "surely not"
    return "surely" if states.is_subset(region) else "possibly"


def will_enter(
    estimator: Estimator, region: sl.HybridZonotope, future_inputs: ArrayLike | int
) -> Verdict:
    """Say whether the state is in a region now or at one of the next rows, given their inputs.

    "surely" means that at one of those rows the whole set lies inside, and "surely not" that the
    set never meets the region. Both are as sure as the estimate is.

    Examples
    --------
    >>> model = cs.Model([[0.8]], None, [0], 0.01, 0.05)
    >>> falling = cs.Estimator(model, cs.Recording(None, [1], [0.8]))
    >>> [cs.will_enter(falling, sl.Box([0], [0.4]), steps) for steps in (2, 3, 4)]
    ['surely not', 'possibly', 'surely']
    """
    model = estimator.model
    model._check_set(region, "will_enter: the region")
    inputs = estimator._driving_inputs(future_inputs, "will_enter")[:-1]
    verdicts = {_inside(states, region, model.space) for states in _sets(estimator, inputs)}
    return (
        "surely" if "surely" in verdicts else "possibly" if "possibly" in verdicts else "surely not"
    )


def will_stay(
    estimator: Estimator, target: sl.HybridZonotope, candidates: Iterable[ArrayLike]
) -> list[Verdict]:
    """Say of each candidate sequence of inputs whether it keeps the state in a target region.

    A candidate holds the inputs of the next rows. It is judged from the next row until its last
    input has acted.

    Examples
    --------
    >>> model = cs.Model([[0.5]], [[0.4]], [0.1], 0.01, 0.05)
    >>> estimator = cs.Estimator(model, cs.Recording([1], [1], [0.8]))
    >>> cs.will_stay(estimator, sl.Box([0.6], [1]), [[1, 1, 1], [1, 0, 0]])
    ['surely', 'surely not']
    """
    model = estimator.model
    model._check_set(target, "will_stay: the target")
    found: list[Verdict] = []
    for candidate in candidates:
        _, *sets = _sets(estimator, estimator._driving_inputs(candidate, "will_stay"))
        verdicts = {_inside(states, target, model.space) for states in sets}
        found.append(
            "surely not"
            if "surely not" in verdicts
            else "possibly"
            if "possibly" in verdicts
            else "surely"
        )
    return found


def next_question(
    estimator: Estimator,
    future_inputs: ArrayLike | int,
    width: ArrayLike,
    region: sl.Box | None = None,
) -> Question | None:
    """Say when the next self-report is needed, and of which states; None if not within these rows.

    A state is due once its interval is wider than `width` (one number, or one a state). With a
    `region`, it is due only while it is also what leaves open whether the person is in there.
    Reliance and signals may narrow the set before then, so ask again at each step.

    Examples
    --------
    >>> model = cs.Model(np.eye(2), None, [0, 0], [0.001, 0.02], 0.025)
    >>> cs.next_question(cs.Estimator(model, cs.Recording(None, [1], [[0.5, 0.5]])), 30, 0.2)
    Question(steps=4, states=(1,))
    """
    model, estimate = estimator.model, estimator.estimate
    allowed = _checks.for_each(width, "next_question: width", len(model.C))
    inputs = estimator._driving_inputs(future_inputs, "next_question")[:-1]
    lows, highs = model._tube(estimate.lower, estimate.upper, inputs)
    if boxes := estimator._own_bounds(inputs):
        lows, highs = np.array([(box.lower, box.upper) for box in boxes]).swapaxes(0, 1)
    lower, upper = np.vstack((estimate.lower, lows)), np.vstack((estimate.upper, highs))
    due = upper - lower > allowed
    if region is not None:
        box = model._check_set(region, "next_question: the region").bounding_box()
        due &= (lower < box.lower) | (upper > box.upper)
        due &= ((upper >= box.lower) & (lower <= box.upper)).all(axis=1, keepdims=True)
    rows = np.flatnonzero(due.any(axis=1))
    return (
        Question(int(rows[0]), tuple(np.flatnonzero(due[rows[0]]).tolist())) if len(rows) else None
    )
