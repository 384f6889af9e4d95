"""Refuting clauses in boxes, and cutting away the parts of a box where they cannot hold.

Where a clause holds, so does any positive mixture of its rows. A linear bound below that mixture
is then at most zero, which is a half-space of the inputs. The mixture and the floors of the ReLUs
are free to choose, and a few steps of ascent move both towards a refutation.
"""

from typing import NamedTuple

import numpy as np

from setlib._arrays import Array, Indices, Mask
from setlib._forms.pieces import Bounds
from setlib._limits import check_time
from setlib._tolerances import nonzero
from setlib.network._search.problem import Problem
from setlib.network._search.relaxation import Relaxation

_ROUNDS = 6
_FLOOR_STEP, _MIX_STEP, _DECAY = 0.5, 1.0, 0.8


class Cases(NamedTuple):
    """Clause `which` in the box `owners`, within which it can only hold from `lower` to `upper`.

    `sides` are those of its rows, with an allowance for rounding.
    """

    owners: Indices
    which: Indices
    sides: Array
    lower: Array
    upper: Array

    def only(self, kept: Mask | Indices) -> "Cases":
        return Cases(*(field[kept] for field in self))  # type: ignore[arg-type]


class Leads(NamedTuple):
    """The cases that are left, each with a corner to try, and how much each neuron loosens it."""

    cases: Cases
    corners: Array
    looseness: Array


class _Plane(NamedTuple):
    """slopes . z + constants is below a mixture, which has these `weights` on each layer."""

    slopes: Array
    constants: Array
    weights: list[Array]

    def least(self, cases: Cases) -> Array:
        corners = np.where(self.slopes > 0, cases.lower, cases.upper)
        return np.asarray(self.constants + np.einsum("kp,kp->k", self.slopes, corners))


def cut(problem: Problem, relaxation: Relaxation, is_open: Mask) -> Leads | None:
    """Return what is left of the clauses that are open in each box, or None if all are refuted."""
    owners, which = np.nonzero(is_open)
    sides = problem.sides(which)
    sides += problem.rounding(which, relaxation.output_sizes, relaxation.input_size, sides)
    cases = Cases(owners, which, sides, *(side[owners] for side in relaxation.box))
    cases, mix = _row_by_row(problem, relaxation, cases)
    floors = [floor[cases.owners] for floor in relaxation.floor]
    for turn in range(_ROUNDS + 1):
        if not len(mix):
            return None
        check_time()
        C, F = (np.einsum("kr,krn->kn", mix, rows[cases.which]) for rows in (problem.C, problem.F))
        h = (mix * cases.sides).sum(axis=1)
        plane = _plane(problem, relaxation, cases, (C, F, h), floors)
        least = plane.least(cases)
        cases = cases._replace(**_within(cases, plane.slopes, least)._asdict())
        corners = np.where(plane.slopes > 0, cases.lower, cases.upper)
        weights, left = plane.weights, ~(least > 0) & ~(cases.lower > cases.upper).any(axis=1)
        if not left.all():
            cases, mix, corners = cases.only(left), mix[left], corners[left]
            floors, weights = [floor[left] for floor in floors], [some[left] for some in weights]
        if turn < _ROUNDS and len(mix):
            step = _DECAY**turn
            rows = _relaxed_run(problem, relaxation, cases, corners, weights, floors, step)
            rows -= (rows * mix).sum(axis=1, keepdims=True)
            mix = mix * np.exp(_MIX_STEP * step * rows / nonzero(np.abs(rows).max(axis=1))[:, None])
            mix /= mix.sum(axis=1, keepdims=True)
    if not len(mix):
        return None
    looseness = np.zeros((len(mix), problem.circuit.width))
    for span, some, lift in zip(problem.circuit.spans, weights, relaxation.lift, strict=False):
        looseness[:, span] = np.abs(some) * lift[cases.owners]
    return Leads(cases, corners, looseness)


def _row_by_row(problem: Problem, relaxation: Relaxation, cases: Cases) -> tuple[Cases, Array]:
    """Cut by each row alone. Return the cases left, and a mixture of the rows that came closest."""
    real = problem.real[cases.which]
    if real.shape[1] == 1:
        return cases, np.ones(real.shape)
    case, row = np.nonzero(real)
    each = cases.only(case)
    rows = problem.C[each.which, row], problem.F[each.which, row], cases.sides[case, row]
    plane = _plane(problem, relaxation, each, rows, [x[each.owners] for x in relaxation.floor])
    least, firsts = plane.least(each), np.flatnonzero(row == 0)
    lower, upper = _within(each, plane.slopes, least)
    lower, upper = np.maximum.reduceat(lower, firsts), np.minimum.reduceat(upper, firsts)
    closest = np.fmax.reduceat(least, firsts)
    left = ~(closest > 0) & ~(lower > upper).any(axis=1)
    mix = np.zeros(real.shape)
    mix[case, row] = np.where(least < closest[case], (closest[case] / least) ** 2, 1.0)
    mix /= mix.sum(axis=1, keepdims=True)
    return cases._replace(lower=lower, upper=upper).only(left), mix[left]


def _plane(
    problem: Problem,
    relaxation: Relaxation,
    cases: Cases,
    rows: tuple[Array, Array, Array],
    floors: list[Array],
) -> _Plane:
    """Bound C y + F z - h from below, for one row in each case."""
    (C, slopes, h), circuit, stages = rows, problem.circuit, problem.stages[cases.which]
    A, constants, weights = np.zeros(C.shape), -h, []
    for index in reversed(range(circuit.depth(stages))):
        layer = circuit.layers[index]
        if index in circuit.stage_ending:
            A = A + C * (stages == circuit.stage_ending[index])[:, None]
        weights.append(A)
        A = relaxation.step_back(index, A, cases.owners, floors[index], constants)
        slopes = slopes if layer.E is None else slopes + A @ layer.E
        A = A @ layer.W
    return _Plane(slopes + A, constants, weights[::-1])


def _within(cases: Cases, slopes: Array, least: Array) -> Bounds:
    """Return the box around the part of each case where a plane with this least value is <= 0."""
    reach = -least[:, None] / np.abs(slopes)
    return Bounds(
        np.where(slopes < 0, np.fmax(cases.lower, cases.upper - reach), cases.lower),
        np.where(slopes > 0, np.fmin(cases.upper, cases.lower + reach), cases.upper),
    )


def _relaxed_run(
    problem: Problem,
    relaxation: Relaxation,
    cases: Cases,
    corners: Array,
    weights: list[Array],
    floors: list[Array],
    step: float,
) -> Array:
    """Run the corners through the chosen lines, turn the floors towards them, and return the rows."""
    circuit, owners, stages = problem.circuit, cases.owners, problem.stages[cases.which]
    signals, outputs = corners, np.empty((len(corners), circuit.outputs))
    for index, (layer, A, floor) in enumerate(zip(circuit.layers, weights, floors, strict=False)):
        signals = sums = layer.sums(signals, corners)
        if index in circuit.stage_ending:
            here = stages == circuit.stage_ending[index]
            outputs[here] = sums[here]
            continue
        chord = relaxation.chord[index][owners]
        signals = np.where(A < 0, chord * sums + relaxation.lift[index][owners], floor * sums)
        floor += _FLOOR_STEP * step * ((sums > 0) - floor) * ((chord > 0) & (chord < 1))
    return problem.rows_at(cases.which, outputs, corners) - cases.sides
