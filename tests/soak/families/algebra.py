"""Families on single sets, on chains of operations, and on sets that touch or nearly do."""

from fractions import Fraction

from tests.soak import operations, shapes
from tests.soak.building import build
from tests.soak.frames import Frame
from tests.soak.oracle import unions
from tests.soak.oracle.cells import Cell, box, flipped
from tests.soak.oracle.rational import diagonal, entrywise, extent, identity, minus, times
from tests.soak.queries import examine, extents, inclusion, measures
from tests.soak.script import call
from tests.soak.truth import NEAR_MISS, PROMISE, known


def random_set(script, dim=None):
    dim = dim or shapes.dimension(script.rng)
    return build(script, script.frame(dim), shapes.anything(script.rng, dim))


def single(script):
    examine(script, random_set(script), count=30)


def chains(script):
    examine(script, operations.follow_up(script, random_set(script), script.rng.randint(1, 3)))


def _meet(script, truth, apart):
    """Intersect a set with something that touches it, or that is a near miss away."""
    rng = script.rng
    way = rng.choice(["set", "set", "set", "half-space", "image"])
    if way == "image":
        R = shapes.matrix(rng, rng.randint(1, truth.dim), truth.dim)
        images = [cell.mapped(R) for cell in truth.cells]
        normal = shapes.outward(rng, images)
        cell = shapes.neighbour(rng, images, normal)
        widest = max(truth.margin()) + Fraction(PROMISE) * max(minus(cell.upper, cell.lower))
        step = [apart * NEAR_MISS * extent(row, [widest] * truth.dim) for row in R]
        moved = cell.moved(shapes.step_across(normal, step))
        return operations.intersect_through(script, truth, R, moved)
    normal = shapes.outward(rng, truth.cells)
    if way == "half-space":
        gap = apart * NEAR_MISS * extent(normal, truth.margin())
        row = flipped((normal, unions.support(truth.cells, normal) + gap))
        return operations.cut_by_rows(script, truth, [row])
    cell = shapes.neighbour(rng, truth.cells, normal)
    margin = inclusion.joint_margin(truth, known("", truth.frame, [cell]))
    moved = cell.moved(shapes.step_across(normal, times(apart * NEAR_MISS, margin)))
    return operations.intersect_with(script, truth, [moved])


def touching(script):
    """Sets that touch must intersect, and still must after whatever follows."""
    contact = _meet(script, random_set(script), apart=False)
    examine(script, contact, count=5)
    examine(script, operations.follow_up(script, contact, script.rng.randint(1, 2)), count=10)


def flush(script):
    """Shapes that share a side along an axis, where a turn leaves coefficients of 6e-17."""
    rng = script.rng
    dim = rng.choice([2, 2, 3])
    cell = shapes.solid_box(rng, dim)
    normal = times(rng.choice([-1, 1]), rng.choice(identity(dim)))
    if script.chance(0.5):
        side = shapes.extreme_face([cell], normal)
        cell = Cell([*side, cell.centre])
    frame = script.frame(dim)
    truth = build(script, rng.choice([frame, frame.centred()]), [cell])
    beyond = shapes.surroundings([cell]).cut([flipped((normal, cell.support(normal)))])
    contact = operations.intersect_with(script, truth, [beyond])
    for operation in (operations.simplify, operations.translate, operations.add):
        result = operation(script, contact)
        extents.is_empty(script, result)
        extents.bounding_box(script, result)
    examine(script, operations.follow_up(script, contact, 1), count=6)


def near_misses(script):
    gap = _meet(script, random_set(script), apart=True)
    examine(script, gap)
    nothing = build(script, gap.frame, []) if script.chance(0.25) else gap
    extents.is_empty(script, operations.follow_up(script, nothing, 1))


def stretched(script):
    """A set that many steps have made long on one axis is still cut on the others."""
    rng = script.rng
    cell, frame = box([-1, -1], [1, 1]), script.frame(2).centred()
    rates = rng.sample([1.0, rng.choice([1.1, 1.1, 0.9])], 2)
    steps = rng.choice([100, 400, 400])
    name = script.let(call("sl.Zonotope", diagonal(frame.scales), frame.offsets))
    script.run(f"for _ in range({steps}): {name} = {name}{call('.linear_map', diagonal(rates))}")
    growth = [Fraction(rate) ** steps for rate in rates]
    scales = [Fraction(float(scale)) for scale in entrywise(frame.scales, growth)]
    truth = known(name, Frame(tuple(scales), frame.offsets), [cell])
    # The other box has the size that the set had at first, so it may be a speck beside it.
    unscaled = shapes.solid_box(rng, 2).mapped(diagonal([min(1, 1 / rate) for rate in growth]))
    short = rates.index(1.0)
    lower, upper = list(unscaled.lower), list(unscaled.upper)
    lower[short] = cell.upper[short] + rng.choice([-shapes.HALF, 0, 1, 1])
    upper[short] = lower[short] + 1
    examine(script, operations.intersect_with(script, truth, [box(lower, upper)]), count=6)


def many_dimensions(script):
    """Products, simplices, zonotopes and lattices in four to six dimensions."""
    rng = script.rng
    dim = rng.randint(4, 6)
    kind = rng.choice(["product", "simplex", "zonotope", "contact"])
    if kind == "product":
        first = build(script, script.frame(2), [shapes.convex(rng, 2)])
        second = build(script, script.frame(dim - 3), [shapes.hull_of_points(rng, dim - 3)])
        truth = operations.lift(script, first)
        truth = operations.product_of(script, truth, second)
    elif kind == "zonotope":
        truth = build(script, script.frame(4), [shapes.zonotope(rng, 4)])
    else:
        truth = build(script, script.frame(dim), [shapes.simplex(rng, dim)])
    if kind == "contact":
        truth = _meet(script, truth, apart=False)
    examine(script, truth, count=12)


def lattice(script):
    """The hull of a full grid has the corners for vertices, and none of the points between."""
    dim = script.rng.choice([3, 4, 5, 6, 6])
    frame = script.frame(dim)
    levels = [frame.place([level] * dim) for level in (0, shapes.HALF, 1)]
    grid = call("np.meshgrid", *zip(*levels, strict=True))
    name = script.let(f"sl.from_vertices(np.reshape({grid}, ({dim}, -1)).T)")
    measures.vertices(script, known(name, frame, [box([0] * dim, [1] * dim)]))
