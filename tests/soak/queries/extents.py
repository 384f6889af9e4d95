"""Emptiness, supports and bounding boxes."""

import math

import setlib as sl
from tests.soak import shapes
from tests.soak.oracle import unions
from tests.soak.oracle.rational import dot, extent, identity, times
from tests.soak.script import UNSAFE, WRONG, between, call, right_if, worst


def is_empty(script, truth):
    otherwise = UNSAFE if truth.cells else WRONG
    script.ask_whether("is_empty", f"{truth.name}.is_empty()", not truth.cells, otherwise=otherwise)


def of_empty_set(script, truth):
    normal = truth.frame.normal(shapes.direction(script.rng, truth.dim))
    point = truth.frame.place(shapes.point(script.rng, truth.dim))
    answers = {
        "support": (call(".support", normal), -math.inf),
        "contains": (call(".contains", point), False),
        "distance": (call(".distance", point), math.inf),
        "volume": (".volume()", 0),
        "leaves": (".leaves()", []),
    }
    for query in script.rng.sample(list(answers), 2):
        source, expected = answers[query]
        script.ask_whether(query, truth.name + source, expected, otherwise=WRONG)
    script.ask_to_raise("bounding_box", f"{truth.name}.bounding_box()", sl.EmptySetError)


def directions(script, truth, count):
    return [shapes.outward(script.rng, truth.cells) for _ in range(count)]


def framed_support(truth, direction):
    origin = dot(truth.frame.normal(direction), truth.frame.offsets)
    return float(unions.support(truth.cells, direction) + origin)


def judge_support(truth, direction, value):
    if math.isinf(value):
        return UNSAFE if value < 0 else WRONG
    given = truth.frame.unit_support(truth.frame.normal(direction), value)
    return _judge_reach(truth, direction, given)


def judge_supports(truth, batch, values):
    return worst(judge_support(truth, *pair) for pair in zip(batch, values, strict=True))


def _judge_reach(truth, direction, given):
    excess = given - unions.support(truth.cells, direction)
    return between(-extent(direction, truth.rounding), excess, extent(direction, truth.margin()))


def support(script, truth):
    direction = shapes.outward(script.rng, truth.cells)
    source = truth.name + call(".support", truth.frame.normal(direction))
    expected = framed_support(truth, direction)
    script.ask("support", source, expected, lambda value: judge_support(truth, direction, value))


def support_batch(script, truth):
    batch = directions(script, truth, 4)
    source = truth.name + call(".support", [truth.frame.normal(row) for row in batch])
    expected = [framed_support(truth, direction) for direction in batch]
    script.ask("support", source, expected, lambda values: judge_supports(truth, batch, values))


def support_point(script, truth):
    direction = shapes.outward(script.rng, truth.cells)

    def judge(values):
        point = truth.frame.read(values)
        shortfall = unions.support(truth.cells, direction) - dot(direction, point)
        return right_if(shortfall <= extent(direction, truth.margin()) and truth.is_near(point))

    source = truth.name + call(".support_point", truth.frame.normal(direction))
    expected = f"a member with the value {framed_support(truth, direction)}"
    script.ask("support_point", source, expected, judge)


def judge_bounds(truth, lower, upper):
    lower, upper = truth.frame.read(lower), truth.frame.read(upper)
    outcomes = []
    for unit, low, high in zip(identity(truth.dim), lower, upper, strict=True):
        outcomes += _judge_reach(truth, unit, high), _judge_reach(truth, times(-1, unit), -low)
    return worst(outcomes)


def bounding_box(script, truth):
    source = f"(box := {truth.name}.bounding_box()).lower, box.upper"
    expected = call("Box", *map(truth.frame.place, unions.bounds(truth.cells)))
    script.ask("bounding_box", source, expected, lambda ends: judge_bounds(truth, *ends))
