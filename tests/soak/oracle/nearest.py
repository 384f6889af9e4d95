"""The point of a convex hull that is nearest the origin, exactly (Wolfe 1976)."""

import math

from tests.soak.oracle.cones import integers
from tests.soak.oracle.rational import apply, dot, entrywise, minus, solve, transpose


def distance(cells, point, scales):
    """Return the Euclidean distance to a union, after each axis is multiplied by its scale."""
    squares = (
        _least_square([entrywise(scales, minus(vertex, point)) for vertex in cell.vertices])
        for cell in cells
    )
    return math.sqrt(min(squares))


def _least_square(points):
    best = min(points, key=lambda point: dot(point, point))
    weights = {best: 1}
    while True:
        direction = integers(best)
        entering = min(points, key=lambda point: dot(direction, point))
        if dot(direction, entering) >= dot(direction, best):
            return dot(best, best)
        weights = _settled({**weights, entering: 0})
        best = apply(transpose(weights), list(weights.values()))


def _settled(weights):
    """Move toward the nearest point of the affine hull, dropping points as weights reach zero."""
    while True:
        goal = _affine_weights(list(weights))
        if all(weight > 0 for weight in goal.values()):
            return goal
        falling = [point for point in weights if goal[point] <= 0]
        share = min(weights[point] / (weights[point] - goal[point]) for point in falling)
        moved = {point: old + share * (goal[point] - old) for point, old in weights.items()}
        weights = {point: weight for point, weight in moved.items() if weight > 0}


def _affine_weights(points):
    origin, *others = points
    edges = [minus(other, origin) for other in others]
    gram = [apply(edges, edge) for edge in edges]
    shares = solve(gram, [-dot(edge, origin) for edge in edges])
    return dict(zip(points, (1 - sum(shares), *shares), strict=True))
