"""Leaves, vertices, half-spaces and volume."""

import math
from fractions import Fraction

import numpy as np

from tests.soak import shapes
from tests.soak.building import balanced_row
from tests.soak.oracle import unions
from tests.soak.oracle.cells import corners, loosened
from tests.soak.oracle.rational import dot, exact, extent, mean, minus, plus, times
from tests.soak.queries import extents
from tests.soak.script import UNSAFE, WRONG, call, literal, right_if
from tests.soak.truth import NEAR_MISS

# So that no soak of any length should see an interval miss by chance.
CONFIDENCE = 1 - 1e-10
# Normalising a row costs a few units in the last place.
UNIT_LENGTH = 1e-12
# The rounding of a set some tens of thousands of widths from the origin.
NEAR = 1e-8


def leaves(script, truth):
    batch = extents.directions(script, truth, 3)

    def judge(supports):
        if not supports:
            return UNSAFE
        if not np.isfinite(supports).all():
            return WRONG
        return extents.judge_supports(truth, batch, np.max(supports, axis=0))

    supports = call("leaf.support", [truth.frame.normal(direction) for direction in batch])
    expected = f"the largest to be {[extents.framed_support(truth, row) for row in batch]}"
    script.ask("leaves", f"[{supports} for leaf in {truth.name}.leaves()]", expected, judge)


def judge_vertices(truth, rows):
    found = [truth.frame.read(row) for row in rows]
    if not found:
        return UNSAFE
    margin = truth.margin()
    for normal, offset in truth.hull.rows:
        if max(dot(normal, point) for point in found) < offset - extent(normal, margin):
            return UNSAFE
    if truth.has_clear_features():
        if not all(_is_among(vertex, found, margin) for vertex in truth.hull.vertices):
            return UNSAFE
        if truth.convex:
            return right_if(len(found) == len(truth.hull.vertices))
    return right_if(all(map(truth.is_near, found)))


def _is_among(vertex, points, margin):
    gaps = np.abs(np.array(points, dtype=float) - np.array(vertex, dtype=float))
    return (gaps <= np.array(margin, dtype=float)).all(axis=1).any()


def vertices(script, truth):
    placed = [truth.frame.place(vertex) for vertex in truth.hull.vertices]
    expected = f"a hull with the {len(placed)} vertices {literal(placed)}"
    source = f"{truth.name}.vertices()"
    script.ask("vertices", source, expected, lambda rows: judge_vertices(truth, rows))


def unit_rows(frame, H, h):
    """Return half-spaces that were given in the frame as exact rows at unit scale."""
    pairs = zip(map(exact, H), h, strict=True)
    return [(frame.stretch(normal), frame.unit_support(normal, side)) for normal, side in pairs]


def halfspaces(script, truth):
    if not truth.convex:
        return
    cell, frame = truth.hull, truth.frame

    def judge(answer):
        H, h = answer
        rows = unit_rows(frame, H, h)
        for normal, offset in rows:
            if cell.support(normal) - offset > extent(normal, truth.rounding):
                return UNSAFE
        for point in _just_past_faces(truth):
            if all(dot(normal, point) <= offset for normal, offset in rows):
                return WRONG
        # Farther out, rounding decides whether a row that touches a corner cuts it.
        is_plain = (
            cell.rank == cell.dim and max(truth.rounding) < NEAR and truth.has_clear_features()
        )
        if is_plain and len(rows) != len(cell.facets):
            return WRONG
        return right_if(np.abs(np.linalg.norm(H, axis=1) - 1).max() <= UNIT_LENGTH)

    expected = f"the hull of {literal([frame.place(vertex) for vertex in cell.vertices])}"
    script.ask("halfspaces", f"{truth.name}.halfspaces()", expected, judge)


def _just_past_faces(truth):
    if not truth.has_clear_features():
        return []
    step = times(NEAR_MISS, truth.margin())
    cell = truth.hull
    return [plus(mean(cell.face(row)), shapes.step_across(row[0], step)) for row in cell.rows]


def _ball_rows(truth, margin):
    """Return the rows on a centre at unit scale and a radius in the frame."""
    rows = [balanced_row(*row) for row in loosened(truth.hull.rows, margin)]
    return [((*row, Fraction(math.hypot(*truth.frame.normal(row)))), side) for row, side in rows]


def chebyshev_ball(script, truth):
    if not truth.convex or truth.dim > 4:
        return
    no_less_than_zero = ((0,) * truth.dim + (-1,), 0)
    rows = [*_ball_rows(truth, times(-1, truth.margin())), no_less_than_zero]
    least = max((corner[-1] for corner in corners(rows)), default=0)

    def judge(ball):
        point = (*truth.frame.read(ball[0]), Fraction(ball[1]))
        if any(dot(normal, point) > offset for normal, offset in _ball_rows(truth, truth.margin())):
            return UNSAFE
        return right_if(ball[1] >= least)

    script.ask(
        "chebyshev_ball", f"{truth.name}.chebyshev_ball()", f"a radius of {float(least)}", judge
    )


def _volume_and_allowance(truth):
    """A cell that grows by a box gains no more volume than its bounding box does."""
    growth = times(2, truth.margin())
    allowance = 0
    for cell in truth.cells:
        widths = minus(cell.upper, cell.lower)
        allowance += math.prod(plus(widths, growth)) - math.prod(widths)
    unit = math.prod(truth.frame.scales)
    return float(unit * unions.volume(truth.cells)), float(unit * allowance)


def volume(script, truth):
    expected, allowance = _volume_and_allowance(truth)

    def judge(given):
        return right_if(abs(given - expected) <= allowance)

    script.ask("volume", f"{truth.name}.volume()", expected, judge)


def estimate_volume(script, truth):
    expected, allowance = _volume_and_allowance(truth)

    def judge(estimate):
        return right_if(estimate.lower - allowance <= expected <= estimate.upper + allowance)

    seed = script.rng.randrange(100)
    source = f"{truth.name}.estimate_volume(200, {seed}, confidence={CONFIDENCE})"
    script.ask("estimate_volume", source, f"an interval around {expected}", judge)
