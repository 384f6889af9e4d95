"""Families on outer operations, and on the ways in which a set leaves setlib."""

from fractions import Fraction
from itertools import product

from tests.soak import operations, shapes
from tests.soak.building import box_source, build
from tests.soak.families.algebra import random_set
from tests.soak.oracle import unions
from tests.soak.oracle.rational import apply, extent, minus, plus, times
from tests.soak.queries import examine, extents, points
from tests.soak.script import UNSAFE, between, call, literal, right_if
from tests.soak.truth import through

# cvxpy answers to its solver's tolerances, not to setlib's promises.
FOREIGN_SOLVER = 1e-4


def must_enclose(script, truth, count=4):
    """Ask only what an outer set promises: that it loses no point."""
    extents.is_empty(script, truth)
    points.must_sort(script, truth, unions.vertices(truth.cells))
    for direction in extents.directions(script, truth, count):
        points.contains_member(script, truth)
        _must_reach(script, truth, direction)


def _must_reach(script, truth, direction):
    def judge(value):
        falls_short = extents.judge_support(truth, direction, value) == UNSAFE
        return UNSAFE if falls_short else right_if(value < float("inf"))

    source = truth.name + call(".support", truth.frame.normal(direction))
    script.ask("support", source, f"at least {extents.framed_support(truth, direction)}", judge)


def _reduced(script, truth):
    if script.chance(0.5):
        budget = script.rng.randint(1, 2)
        name = script.let(f"{truth.name}.reduce_outer(pieces={budget})")
        size = f"len({name}.leaves())"
    else:
        budget = truth.dim + script.rng.randint(0, 3)
        name = script.let(f"{truth.name}.reduce_outer(factors={budget})")
        size = f"{name}.Gc.shape[1] + {name}.Gb.shape[1]"
    script.ask("reduce_outer", size, f"at most {budget}", lambda count: right_if(count <= budget))
    return truth.then(name)


def _relaxed(script, truth):
    return truth.then(script.let(f"{truth.name}.convex_relaxation()"), [truth.hull])


def _clipped(script, truth):
    limits = shapes.solid_box(script.rng, truth.dim)
    name = script.let(f"{truth.name}.clip({box_source(truth.frame, limits)}, outer=True)")
    return truth.then(name, unions.clamped(truth.cells, limits))


def _interval_mapped(script, truth):
    """The images under some corners of the interval matrix must all be inside."""
    rng, dim = script.rng, truth.dim
    middle = shapes.matrix(rng, dim, dim)
    radii = [[Fraction(rng.randint(0, 1), 4) for _ in range(dim)] for _ in range(dim)]
    ends = [list(map(move, middle, radii)) for move in (minus, plus)]
    frame = script.frame(dim).centred()
    name = script.let(
        truth.name + call(".interval_map_outer", *(truth.frame.map_to(frame, M)[0] for M in ends))
    )
    corners = [*ends, [rng.choice(rows) for rows in zip(*ends, strict=True)]]
    origin = times(-1, truth.frame.read([0] * dim))
    cells = [cell.mapped(M, apply(M, origin)) for M, cell in product(corners, truth.cells)]
    rounding = plus(through(middle, truth.rounding), through(radii, truth.rounding))
    return truth.then(name, cells, frame=frame, rounding=rounding)


def outer(script):
    truth = operations.follow_up(script, random_set(script), script.rng.randint(0, 1))
    if truth.cells:
        enclose = script.rng.choice([_reduced, _reduced, _relaxed, _clipped, _interval_mapped])
        must_enclose(script, enclose(script, truth))


def matrices(script):
    """A set that is rebuilt from its public matrices is the same set."""
    truth = random_set(script)
    X = truth.name
    forms = [
        f"sl.HybridZonotope({X}.Gc, {X}.Gb, {X}.c, {X}.Ac, {X}.Ab, {X}.b)",
        f"sl.HybridZonotope({X}.Gc, {X}.Gb, {X}.c, *{X}.sparse_constraints(), {X}.b)",
    ]
    if truth.convex:
        leaf = f"{X}.leaves()[0]"
        forms.append(f"sl.ConstrainedZonotope({leaf}.G, {leaf}.c, {leaf}.A, {leaf}.b)")
    script.ask_whether("dim", f"{X}.dim", truth.dim, otherwise=UNSAFE)
    examine(script, truth.then(script.let(script.rng.choice(forms))))


def plots(script):
    """What is drawn spans the set's bounding box."""
    cells = [shapes.solid(script.rng, 2) for _ in range(script.rng.randint(1, 2))]
    truth = build(script, script.frame(2), cells)
    script.run("from matplotlib.figure import Figure")

    def judge(ends):
        found = [truth.frame.read(end) for end in ends]
        errors = map(minus, found, unions.bounds(cells))
        return right_if(all(max(minus(map(abs, error), truth.margin())) <= 0 for error in errors))

    source = f"sl.plot({truth.name}, Figure().add_subplot()).dataLim.get_points()"
    expected = literal([truth.frame.place(end) for end in unions.bounds(cells)])
    script.ask("plot", source, expected, judge)


def optimisation(script):
    """cvxpy finds the support. A careful user gives it a variable at unit scale, as here."""
    rng = script.rng
    frame = script.frame(2).centred()
    truth = build(script, frame, [shapes.solid(rng, 2) for _ in range(rng.randint(1, 2))])
    direction = shapes.direction(rng, 2)
    expected = float(unions.support(truth.cells, direction))
    script.run("import cvxpy as cp")
    script.run("u = cp.Variable(2)")
    placed = f"cp.multiply({call('np.array', frame.scales)}, u)"
    constraints = script.let(f"sl.cvxpy_constraints({truth.name}, {placed})", "constraints")
    objective = f"cp.Maximize({call('np.array', direction)} @ u)"
    allowance = FOREIGN_SOLVER * extent(direction, truth.half_widths)

    def judge(value):
        return between(-allowance, value - expected, allowance)

    source = f"cp.Problem({objective}, {constraints}).solve(solver='HIGHS')"
    script.ask("cvxpy_constraints", source, expected, judge)
