"""Random shapes at unit scale, on a coarse grid so that they often touch by themselves."""

from fractions import Fraction

from tests.soak.oracle import unions
from tests.soak.oracle.cells import Cell, Zonotope, box
from tests.soak.oracle.rational import (
    determinant,
    diagonal,
    dot,
    identity,
    mean,
    minus,
    plus,
    sign,
    times,
)

HALF = Fraction(1, 2)
# How thin a knife is along an axis.
THICKNESSES = [Fraction(1, 10**power) for power in (2, 4, 6, 6)]
# The angles of oblique wedges. A million widths away, rounding moves the last one's tip by 1e-3.
WEDGE_ANGLES = [Fraction(1, 10**power) for power in (2, 3, 4)]


def dimension(rng):
    return rng.choice([1, 2, 2, 2, 2, 3, 3])


def point(rng, dim):
    return tuple(HALF * rng.randint(-4, 4) for _ in range(dim))


def direction(rng, dim):
    if rng.random() < 0.3:
        return times(rng.choice([-1, 1]), rng.choice(identity(dim)))
    drawn = tuple(rng.randint(-2, 2) for _ in range(dim))
    return drawn if any(drawn) else direction(rng, dim)


def matrix(rng, rows, columns):
    return [direction(rng, columns) for _ in range(rows)]


def invertible(rng, dim):
    M = matrix(rng, dim, dim)
    return M if determinant(M) else invertible(rng, dim)


def solid_box(rng, dim):
    lower = [HALF * rng.randint(-4, 1) for _ in range(dim)]
    return box(lower, [low + HALF * rng.randint(1, 6) for low in lower])


def zonotope(rng, dim):
    count = rng.randint(dim, dim + 1)
    spans = [times(HALF, direction(rng, dim)) for _ in range(count)]
    return Zonotope(times(HALF, point(rng, dim)), spans)


def hull_of_points(rng, dim):
    return Cell(point(rng, dim) for _ in range(dim + rng.randint(1, 3)))


def simplex(rng, dim):
    """Return a corner of a box, cut off by a plane."""
    corner = point(rng, dim)
    edges = diagonal([rng.choice([-2, -1, 1, 2]) for _ in range(dim)])
    return Cell([corner, *(plus(corner, edge) for edge in edges)])


def solid(rng, dim):
    cell = rng.choice([solid_box, zonotope, hull_of_points, hull_of_points])(rng, dim)
    return cell if cell.rank == dim else solid(rng, dim)


def small(rng, dim, size=Fraction(1, 4)):
    """Return a small shape about the origin, such as a set of noise."""
    cell = rng.choice([solid_box, solid_box, solid, flat])(rng, dim)
    middle = mean([cell.lower, cell.upper])
    return cell.mapped(diagonal([size] * dim), times(-size, middle))


def flat(rng, dim):
    kind = rng.choice(["axis", "hull", "zonotope"])
    if kind == "axis":
        return _squeezed(rng, solid(rng, dim), 0)
    if kind == "hull":
        return Cell(point(rng, dim) for _ in range(rng.randint(1, dim)))
    return Zonotope(point(rng, dim), [times(HALF, span) for span in matrix(rng, dim - 1, dim)])


def knife(rng, dim):
    if dim == 1 or rng.random() < 0.6:
        return _squeezed(rng, solid(rng, dim), rng.choice(THICKNESSES))
    *units, last = identity(dim)
    wedge = Cell([(0,) * dim, *units, times(rng.choice(WEDGE_ANGLES), last)])
    return wedge.mapped(invertible(rng, dim), point(rng, dim))


def _squeezed(rng, cell, thickness):
    factors, shift = [1] * cell.dim, [0] * cell.dim
    axis = rng.randrange(cell.dim)
    factors[axis], shift[axis] = thickness, rng.choice([0, 0, HALF, -1])
    return cell.mapped(diagonal(factors), shift)


def convex(rng, dim):
    return rng.choice([solid, solid, flat, knife])(rng, dim)


def anything(rng, dim):
    """Return the cells of a set that is convex, or a union whose cells may touch."""
    cells = [convex(rng, dim)]
    while len(cells) < 3 and rng.random() < 0.3:
        touches = rng.random() < 0.5
        cells.append(neighbour(rng, cells, outward(rng, cells)) if touches else convex(rng, dim))
    return cells


def outward(rng, cells):
    """Return a direction that is often the normal of a face."""
    cell = rng.choice(cells)
    if rng.random() < 0.4:
        return direction(rng, cell.dim)
    normal, _ = rng.choice(cell.rows)
    return balanced(normal)


def balanced(normal):
    return times(Fraction(1, max(map(abs, normal))), normal)


def extreme_face(cells, normal):
    """Return the vertices of one cell's face on the plane that supports the whole union."""
    farthest = max(cells, key=lambda cell: cell.support(normal))
    return farthest.face((normal, farthest.support(normal)))


def neighbour(rng, cells, normal):
    """Return a cell beyond a supporting plane that touches the union at a corner, edge or face."""
    dim = len(normal)
    face = extreme_face(cells, normal)
    contact = rng.choice([face, face, rng.sample(face, min(2, len(face))), [mean(face)]])
    if rng.random() < 0.5:
        other = rng.choice([solid_box, solid_box, solid, flat])(rng, dim)
        tip = mean(extreme_face([other], times(-1, normal)))
        return other.moved(minus(mean(contact), tip))
    steps = matrix(rng, dim, dim)
    beyond = [times(sign(dot(normal, step)), step) for step in steps]
    return Cell([*contact, *(plus(contact[0], step) for step in beyond)])


def member(rng, cells):
    """Return a vertex, a point between vertices, or the middle of a face or a cell."""
    cell = rng.choice(cells)
    face = cell.face(rng.choice(cell.rows))
    some = rng.choices(cell.vertices, k=rng.choice([1, 1, 2, 3]))
    return mean(rng.choice([some, some, some, face, cell.vertices]))


def step_across(normal, margin):
    """Return the corner of a box of half-widths `margin` that is farthest along a normal."""
    return tuple(sign(entry) * half for entry, half in zip(normal, margin, strict=True))


def surroundings(cells):
    lower, upper = unions.bounds(cells)
    border = [1] * len(lower)
    return box(minus(lower, border), plus(upper, border))
