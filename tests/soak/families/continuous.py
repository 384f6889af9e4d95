"""Continuous systems. The truth is a recursion in floats on a fine grid, at unit scale."""

import numpy as np
from scipy.linalg import expm

from tests.soak import plants, shapes
from tests.soak.building import build, halfspace_source
from tests.soak.oracle import unions
from tests.soak.oracle.cells import flipped
from tests.soak.oracle.rational import apply, exact, minus, times
from tests.soak.script import RIGHT, UNSAFE, WRONG, literal, right_if
from tests.soak.shapes import HALF

STEPS = 2000
# The grid's error is under a tenth of this share of the output's size.
MARGIN = 1e-3
# A million widths from the origin, rounding the matrices moves a run by this share of a width.
REPLAYED = 1e-5


class Case:
    def __init__(self, script):
        rng = script.rng
        self.frame = frame = script.frame(shapes.dimension(rng))
        self.drive = drive = plants.random_drive(script, frame, inputs=0.7, noise=0)
        A, c = plants.random_map(rng, frame.dim)
        self.is_constant, self.horizon = script.chance(0.3), rng.choice([1, 3])
        self.start = build(script, frame, shapes.anything(rng, frame.dim))
        self.M = np.zeros((frame.dim + 2,) * 2)
        self.M[: frame.dim] = np.column_stack([np.array(part, float) for part in (A, drive.B, c)])
        # A speed has no origin of its own, where a next state has that of the frame.
        framed, offset = drive.framed(A, c)
        arguments = f"{literal(framed)}, c={literal(minus(offset, frame.offsets))}{drive.keywords}"
        source = f"sl.reach.ContinuousSystem({arguments}, constant_inputs={self.is_constant})"
        self.name = script.let(source, "system")

    def tops(self, direction):
        """Return the greatest value along a direction at each time of the grid."""
        rows, step = (
            [np.append(np.array(direction, float), [0, 0])],
            expm(self.M * self.horizon / STEPS),
        )
        for _ in range(STEPS):
            rows.append(rows[-1] @ step)
        rows, hull = np.array(rows), self.drive.inputs and self.drive.inputs.hull
        ends = np.array(hull.vertices if hull else [[0]], float).T
        gains = rows[:, [-2]] if self.is_constant else np.diff(rows[:, [-2]], axis=0, prepend=0)
        pushed = (gains * ends).max(axis=1)
        started = (rows[:, :-2] @ np.array(unions.vertices(self.start.cells), float).T).max(axis=1)
        return started + rows[:, -1] + (pushed if self.is_constant else np.cumsum(pushed))

    def end_of(self, verdict):
        """Return where the witness leads, or None if its start or an input is not allowed."""
        x, inputs = self.frame.read(verdict.states[0]), self.drive.inputs
        held = [inputs.frame.read(u) if inputs else [0] for u in verdict.inputs]
        if not self.start.is_near(x) or (inputs and not all(map(inputs.is_near, held))):
            return None
        for u, length in zip(held, np.diff(verdict.times), strict=True):
            x = (expm(self.M * length) @ np.array([*x, *u, 1], float))[:-2]
        return np.array(x, float) if verdict.times[-1] <= self.horizon else None


def continuous(script):
    """Safety just either side of the peak, a flowpipe, and one step of the discretised system."""
    case = Case(script)
    direction = shapes.direction(script.rng, case.frame.dim)
    tops = case.tops(direction)
    gap = MARGIN * (1 + np.abs(tops).max())
    for level in (tops.max() + gap, tops.max() - gap):
        _must_decide(script, case, direction, level, level > tops.max())
    _must_enclose(script, case, direction, tops, gap)
    state = shapes.member(script.rng, case.start.cells)
    u = shapes.member(script.rng, case.drive.inputs.cells) if case.drive.inputs else None
    moved = (expm(case.M / 2) @ np.array([*state, *(u or [0]), 1], float))[:-2]
    given = literal(case.drive.inputs.frame.place(u)) if u else None

    def judge(x):
        return right_if(np.abs(np.array(case.frame.read(x), float) - moved).max() <= REPLAYED)

    source = f"{case.name}.discretise(0.5).step({literal(case.frame.place(state))}, {given})"
    script.ask("discretise", source, literal(case.frame.place(exact(moved))), judge)


def _must_decide(script, case, direction, level, is_safe):
    rows = [flipped((direction, exact([level])[0]))]
    if script.chance(0.3):  # A second row that every run obeys makes it a search among mixtures.
        other = shapes.direction(script.rng, case.frame.dim)
        rows.append((other, exact([case.tops(other).max()])[0] + HALF))

    def judge(verdict):
        if verdict.safe or is_safe:
            return RIGHT if verdict.safe == is_safe else UNSAFE if verdict.safe else WRONG
        end = case.end_of(verdict)
        return right_if(end is not None and end @ np.array(direction, float) >= level - REPLAYED)

    region = f"({halfspace_source(case.frame, rows)})"
    source = (
        f"sl.reach.check_safety({case.name}, {case.start.name}, {region}, until={case.horizon})"
    )
    script.ask("check_safety", source, f"safe={is_safe}", judge)


def _must_enclose(script, case, direction, tops, gap):
    normal = case.frame.normal(direction)
    (origin,) = apply([normal], case.frame.offsets)
    span = tops.max() + case.tops(times(-1, direction)).max()

    def judge(pipe):
        at = np.linspace(0, case.horizon, STEPS + 1)
        upper = pipe.upper[np.searchsorted(pipe.times[1:-1], at), 0] - float(origin)
        if (upper < tops - REPLAYED * gap / MARGIN).any():
            return UNSAFE
        return right_if(upper.max() <= tops.max() + gap + 1e-3 * span)

    arguments = f"{case.name}, {case.start.name}, until={case.horizon}, outputs={literal([normal])}"
    script.ask("flowpipe", f"sl.reach.flowpipe({arguments})", f"a peak of {tops.max()}", judge)
