"""Families on smooth functions. At unit scale, `math` gives them to well within the rounding."""

import math
from fractions import Fraction

from tests.soak import plants, shapes
from tests.soak.building import box_source, build_box
from tests.soak.frames import unit_frame
from tests.soak.oracle.cells import Cell, box
from tests.soak.oracle.rational import apply, dot, extent, minus, plus, times
from tests.soak.queries import points, safety
from tests.soak.script import REFUSED, UNDECIDED, UNSAFE, is_undecided, literal, right_if
from tests.soak.shapes import HALF
from tests.soak.truth import NEAR_MISS, known

# Each function's text, and a bound on its first and second derivatives where it is used here.
FUNCTIONS = {
    "sin": ("math.sin", 1),
    "cos": ("math.cos", 1),
    "tanh": ("math.tanh", 1),
    "exp": ("math.exp", 21),
    "square": ("(lambda z: z * z)", 6),
}
# Coarse, so that an enclosure has a dozen pieces or so.
TOLERANCE = Fraction(1, 50)
# An enclosure is within the tolerance of a chord, which is within it of the function.
LOOSENESS = 2 * TOLERANCE


def _value(function, argument):
    return Fraction(eval(FUNCTIONS[function][0], {"math": math})(float(argument)))


def graphs(script):
    rng = script.rng
    function = rng.choice(list(FUNCTIONS))
    frame = script.frame(2)
    text, bound = FUNCTIONS[function]
    (x_scale, y_scale), (x_offset, y_offset) = frame.scales, frame.offsets
    inner = f"{text}((x - {literal(x_offset)}) / {literal(x_scale)})"
    curvature = literal(bound * y_scale / x_scale**2)
    argument = f"(lambda x: {literal(y_scale)} * {inner} + {literal(y_offset)}, {curvature})"
    if script.chance(0.3):
        frame, argument = unit_frame(2), repr(function)
    lower = HALF * rng.randint(-4, 1)
    upper = lower + HALF * rng.choice([0, 1, 2, 4])
    low, high = (frame.place([end, 0])[0] for end in (lower, upper))
    numbers = ", ".join(map(literal, (low, high, TOLERANCE * frame.scales[1])))
    name = script.let(f"sl.reach.enclose_graph({argument}, {numbers})")
    places = [lower, upper, *(lower + (upper - lower) * Fraction(rng.random()) for _ in range(4))]
    # The function is steep in the rounding of its argument, so it is taken where setlib takes it.
    places = [frame.read(frame.place([x, 0]))[0] for x in places]
    samples = [(x, _value(function, x)) for x in places]
    truth = known(name, frame, [Cell(samples)])
    for x, y in samples:
        points.must_contain(script, truth, (x, y))
        away = rng.choice([-1, 1]) * (LOOSENESS + NEAR_MISS * bound * max(truth.margin()))
        points.must_not_contain(script, truth, (x, y + away))


class _Pendulum:
    """x+ = A x + c + w + gain * f(weights . x), for an f whose slope is at most 1."""

    def __init__(self, script, dim):
        rng = script.rng
        self.frame = frame = script.frame(dim)
        self.drive = plants.random_drive(script, frame, inputs=0, noise=0.3)
        self.A, self.c = plants.random_map(rng, dim)
        self.function = rng.choice(["sin", "cos", "tanh"])
        self.gain = times(HALF, shapes.direction(rng, dim))
        self.weights = shapes.direction(rng, dim)
        weights = frame.normal(self.weights)
        origin = dot(weights, frame.offsets)
        function = repr(self.function)
        if origin:
            function = f"(lambda z: math.{self.function}(z - {literal(origin)}), 1.0)"
        term = f"({literal(frame.stretch(self.gain))}, {function}, {literal(weights)})"
        A, c = map(literal, self.drive.framed(self.A, self.c))
        keywords = f"c={c}, tolerance={literal(TOLERANCE)}{self.drive.keywords}"
        self.name = script.let(f"sl.reach.NonlinearSystem({A}, [{term}], {keywords})", "system")
        self.noise = self.drive.dynamics([]).noise

    def move(self, state, noise):
        term = times(_value(self.function, dot(self.weights, state)), self.gain)
        return plus(plus(apply(self.A, state), self.c), plus(term, noise))

    def bound(self, cell):
        """Return a box that holds any enclosure of the successors of a box."""
        radii = minus(cell.upper, cell.centre)
        swing = extent(self.weights, radii) + LOOSENESS
        spread = plus([extent(row, radii) for row in self.A], [abs(g) * swing for g in self.gain])
        centre = self.move(cell.centre, times(0, self.c))
        moved = box(minus(centre, spread), plus(centre, spread)) + self.noise
        return box(moved.lower, moved.upper)


def smooth_systems(script):
    """Simulated runs are inside the outer sets, which are inside a box from interval arithmetic."""
    rng = script.rng
    system = _Pendulum(script, rng.choice([1, 2, 2]))
    frame = system.frame
    cell = shapes.small(rng, frame.dim)
    cell = box(cell.lower, cell.upper).moved(shapes.point(rng, frame.dim))
    start = build_box(script, frame, cell)
    steps = rng.randint(1, 2)
    origins = [shapes.member(rng, [cell]) for _ in range(6)]
    states, bounds = origins, [cell]
    for _ in range(steps):
        states = [system.move(state, shapes.member(rng, [system.noise])) for state in states]
        bounds.append(system.bound(bounds[-1]))
    name = script.let(f"sl.reach.forward({system.name}, {start.name}, {steps})[-1]")
    truth = known(name, frame, bounds[-1:])
    for state in states:
        points.must_contain(script, truth, state)
    beyond = plus(map(max, *(bound.upper for bound in bounds)), [HALF] * frame.dim)
    points.must_not_contain(script, truth, beyond)

    def safety_source(corner):
        region = box_source(frame, box(corner, plus(corner, [HALF] * frame.dim)))
        return f"sl.reach.check_safety({system.name}, {start.name}, {region}, {steps})"

    script.ask("check_safety", safety_source(beyond), "safe", lambda given: right_if(given.safe))
    corner = minus(states[0], [rng.choice([0, HALF / 2])] * frame.dim)
    danger = known("", frame, [box(corner, plus(corner, [HALF] * frame.dim))])
    _must_not_be_safe(script, system, safety_source(corner), start, danger)

    within = box_source(frame, shapes.surroundings(bounds))
    target = box_source(frame, Cell(states))
    name = script.let(f"sl.reach.backward({system.name}, {target}, {steps}, within={within})[-1]")
    points.must_sort(script, start.then(name), origins)


def _must_not_be_safe(script, system, source, start, danger):
    def judge(verdict):
        if verdict.safe:
            return UNSAFE
        first, last = (system.frame.read(verdict.states[k]) for k in (0, -1))
        ends_are_right = start.is_near(first) and danger.is_near(last)
        return right_if(ends_are_right and safety.replays(script.value(system.name), verdict))

    def on_error(error):
        return UNDECIDED if is_undecided(error) else REFUSED

    script.ask("check_safety", source, "unsafe, or undecided", judge, on_error=on_error)
