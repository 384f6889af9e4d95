"""Convex polytopes. A row is a pair (normal, offset), and stands for normal . x <= offset."""

from fractions import Fraction
from functools import cached_property
from itertools import product
from math import factorial

from tests.soak.oracle.cones import generators, integers
from tests.soak.oracle.rational import (
    apply,
    determinant,
    dot,
    extent,
    identity,
    mean,
    minus,
    plus,
    times,
    transpose,
)


class Cell:
    """The convex hull of some points; it is never empty."""

    def __init__(self, points):
        points = sorted(set(map(tuple, points)))
        lines, rays = generators([integers((1, *point)) for point in points])
        rays = [(ray, mask) for ray, mask in rays if mask]
        self.dim = len(points[0])
        self.rank = self.dim - len(lines)
        self.facets = [_row(ray) for ray, _ in rays]
        planes = [_row(line) for line in lines]
        self.rows = self.facets + planes + [flipped(plane) for plane in planes]
        self.vertices = [point for k, point in enumerate(points) if _alone(k, len(points), rays)]

    @cached_property
    def lower(self):
        return tuple(map(min, transpose(self.vertices)))

    @cached_property
    def upper(self):
        return tuple(map(max, transpose(self.vertices)))

    @cached_property
    def centre(self):
        return mean(self.vertices)

    @cached_property
    def is_box(self):
        return set(self.vertices) == set(product(*zip(self.lower, self.upper, strict=True)))

    @cached_property
    def volume(self):
        if self.rank < self.dim:
            return 0
        facets = [frozenset(self.face(row)) for row in self.facets]
        total = 0
        for apex, *others in _simplices(frozenset(self.vertices), facets):
            total += abs(determinant([minus(other, apex) for other in others]))
        return total / factorial(self.dim)

    def support(self, direction):
        return max(dot(direction, vertex) for vertex in self.vertices)

    def face(self, row):
        normal, offset = row
        return [vertex for vertex in self.vertices if dot(normal, vertex) == offset]

    def holds(self, point):
        weight, *scaled = integers((1, *point))
        return all(dot(normal, scaled) <= offset * weight for normal, offset in self.rows)

    def covers(self, other):
        return all(map(self.holds, other.vertices))

    def is_near(self, point, margin):
        """Say whether the cell meets the box of these half-widths about a point."""
        around = minus(point, margin), plus(point, margin)
        for low, high, least, most in zip(*around, self.lower, self.upper, strict=True):
            if low > most or high < least:
                return False
        return self.holds(point) or bool(corners(box_rows(*around) + self.rows))

    def cut(self, rows):
        """Return the part that obeys some rows, or None."""
        return polytope(self.rows + list(rows))

    def mapped(self, M, shift=None):
        shift = shift or [0] * len(M)
        return Cell(plus(apply(M, vertex), shift) for vertex in self.vertices)

    def moved(self, shift):
        return Cell(plus(vertex, shift) for vertex in self.vertices)

    def __neg__(self):
        return Cell(times(-1, vertex) for vertex in self.vertices)

    def __add__(self, other):
        return Cell(plus(*pair) for pair in product(self.vertices, other.vertices))

    def __mul__(self, other):
        """Return the Cartesian product."""
        return Cell(first + second for first, second in product(self.vertices, other.vertices))


class Zonotope(Cell):
    """A cell that remembers the generators that it was made from."""

    def __init__(self, centre, spans):
        points = {tuple(centre)}
        for span in spans:
            points = {move(point, span) for point in points for move in (plus, minus)}
        super().__init__(points)
        self.spans = spans


def _row(ray):
    return times(-1, ray[1:]), ray[0]


def _alone(index, count, rays):
    """Say whether no other point lies on all the facets that this one does."""
    bit, together = 1 << index, (1 << count) - 1
    for _, mask in rays:
        if mask & bit:
            together &= mask
    return together == bit


def _simplices(face, facets):
    """Triangulate a face by joining one vertex to each side that does not hold it."""
    apex = next(iter(face))
    if len(face) == 1:
        return [[apex]]
    parts = {face & facet for facet in facets} - {face}
    sides = [part for part in parts if not any(part < other for other in parts)]
    far_sides = [side for side in sides if apex not in side]
    return [[apex, *simplex] for side in far_sides for simplex in _simplices(side, facets)]


def corners(rows):
    """Return the vertices of the set that some rows allow; raise ValueError if it is unbounded."""
    positive_weight = (1,) + (0,) * len(rows[0][0])
    homogeneous = [integers((offset, *times(-1, normal))) for normal, offset in rows]
    lines, rays = generators([positive_weight, *homogeneous])
    points = [tuple(Fraction(entry, ray[0]) for entry in ray[1:]) for ray, _ in rays if ray[0]]
    if points and (lines or len(points) < len(rays)):
        raise ValueError("the rows allow an unbounded set")
    return points


def polytope(rows):
    points = corners(rows)
    return Cell(points) if points else None


def box(lower, upper):
    return Cell(product(*zip(lower, upper, strict=True)))


def box_rows(lower, upper):
    units = identity(len(lower))
    below = [(times(-1, unit), -least) for unit, least in zip(units, lower, strict=True)]
    return below + list(zip(units, upper, strict=True))


def flipped(row):
    normal, offset = row
    return times(-1, normal), -offset


def loosened(rows, margin):
    """Move each row outward by a box of these half-widths."""
    return [(normal, offset + extent(normal, margin)) for normal, offset in rows]


def pulled_back(rows, M, shift):
    """Return the rows on x which say that M x + shift obeys these."""
    columns = transpose(M)
    return [(apply(columns, normal), offset - dot(normal, shift)) for normal, offset in rows]
