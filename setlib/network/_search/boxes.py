"""The search that halves boxes of inputs, many at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from setlib._arrays import Array, Indices, Mask
from setlib._forms.pieces import Bounds
from setlib._tolerances import nonzero
from setlib.network._search import neurons
from setlib.network._search.cuts import Leads, cut
from setlib.network._search.descent import descend
from setlib.network._search.problem import Problem
from setlib.network._search.relaxation import Relaxation, switching, unknown

# A batch has about so many neurons in all, which keeps it in the cache, and at least so many boxes.
_BATCH_NEURONS, _FEWEST_BOXES = 2**16, 16

# Halving has stopped paying once it has settled no neuron this many times for each input.
_PATIENCE = 2

# After so many batches, gradients are followed from this many of the best corners, for some steps.
_DESCENT_EVERY, _DESCENT_STARTS, _DESCENT_STEPS = 4, 32, 10

STATS = {"boxes": 0, "lps": 0, "lpnodes": 0}


class Nodes(NamedTuple):
    """Boxes, one a row: bounds on the inputs and on every neuron, and the clauses left open.

    Each has a `share` of the whole search. At the `fewest`, so many neurons could switch in the
    boxes that it came from, and that was `since` halvings ago.
    """

    lower: Array
    upper: Array
    is_open: Mask
    share: Array
    fewest: Indices
    since: Indices

    def only(self, kept: Any) -> "Nodes":
        return Nodes(*(field[kept] for field in self))

    def bounds(self) -> Bounds:
        return Bounds(self.lower, self.upper)


def roots(problem: Problem) -> Nodes:
    """Return a node for each distinct box of the clauses."""
    boxes, owners = np.unique(np.hstack(problem.boxes), axis=0, return_inverse=True)
    count, width = len(boxes), problem.circuit.width
    lower, upper = unknown(problem.circuit, Bounds(*np.split(boxes, 2, axis=1)))
    is_open = owners.reshape(-1) == np.arange(count)[:, None]
    share, fewest = np.full(count, 1 / count), np.full(count, width)
    return Nodes(lower, upper, is_open, share, fewest, np.zeros(count, np.intp))


def narrowed(problem: Problem, nodes: Nodes) -> tuple[Nodes, Leads, Array] | None:
    """Bound and cut the nodes. Return those left, their leads, and the blame for each input."""
    circuit, is_open = problem.circuit, nodes.is_open & problem.wanted()
    nodes = nodes._replace(is_open=is_open).only(is_open.any(axis=1))
    if not len(nodes.share):
        return None
    STATS["boxes"] += len(nodes.share)
    depth = circuit.depth(problem.stages[nodes.is_open.any(axis=0)])
    relaxation = Relaxation(circuit, nodes.bounds(), depth)
    leads = cut(problem, relaxation, nodes.is_open)
    if leads is None:
        return None
    cases, inputs = leads.cases, circuit.inputs
    kept, firsts, owners = np.unique(cases.owners, return_index=True, return_inverse=True)
    looseness = np.zeros(nodes.lower.shape)
    shares = leads.looseness / nonzero(leads.looseness.sum(axis=1, keepdims=True))
    looseness[kept] = np.add.reduceat(shares, firsts)
    before = relaxation.box.width[kept]
    nodes = nodes.only(kept)
    nodes.lower[:, :inputs] = np.minimum.reduceat(cases.lower, firsts)
    nodes.upper[:, :inputs] = np.maximum.reduceat(cases.upper, firsts)
    nodes.is_open[:] = False
    nodes.is_open[owners, cases.which] = True
    left = (nodes.upper[:, :inputs] - nodes.lower[:, :inputs]) / nonzero(before)
    leads = leads._replace(cases=cases._replace(owners=owners))
    return nodes, leads, relaxation.blame(looseness)[kept] * left


def search(problem: Problem, start: Nodes) -> Iterator[tuple[float, float]]:
    """Work through the boxes, the most promising first. Yield the work done and the share left."""
    circuit, stack = problem.circuit, [start]
    size, turn = max(_BATCH_NEURONS // circuit.width, _FEWEST_BOXES), 0
    while stack and problem.wanted().any():
        batch, turn = _taken(stack, size), turn + 1
        work = (len(batch.share) + 32) * circuit.width * 5e-7
        if (found := narrowed(problem, batch)) is not None:
            nodes, leads, blame = found
            order = np.argsort(_tried(problem, leads, turn))
            nodes, blame = nodes.only(order), blame[order]
            count = _switching(problem, nodes)
            since = np.where(count < nodes.fewest, 0, nodes.since + 1)
            nodes = nodes._replace(fewest=np.minimum(count, nodes.fewest), since=since)
            is_stuck = (count == 0) | (since > _PATIENCE * circuit.inputs)
            stack.append(_halves(problem, nodes.only(~is_stuck), blame[~is_stuck]))
            left = sum(some.share.sum() for some in stack)
            for more, _ in neurons.search(
                problem, nodes.only(is_stuck).bounds(), nodes.is_open[is_stuck]
            ):
                yield more, left
        yield work, sum(some.share.sum() for some in stack)


def _taken(stack: list[Nodes], size: int) -> Nodes:
    """Take up to so many nodes off the top."""
    taken = []
    while stack and size > 0:
        top = stack.pop()
        if len(top.share) > size:
            stack.append(top.only(np.arange(size, len(top.share))))
        taken.append(top.only(slice(size)))
        size -= len(top.share)
    return Nodes(*map(np.concatenate, zip(*taken, strict=True)))


def _tried(problem: Problem, leads: Leads, turn: int) -> Array:
    """Try a corner and the middle of each case. Return how near each node came to a clause."""
    cases = leads.cases
    points = np.concatenate((leads.corners, (cases.lower + cases.upper) / 2))
    cases = cases.only(np.tile(np.arange(len(cases.which)), 2))
    misses = problem.try_points(cases.which, points)[0].max(axis=1)
    if not turn % _DESCENT_EVERY:
        best = np.argsort(misses)[:_DESCENT_STARTS]
        box = Bounds(cases.lower[best], cases.upper[best])
        descend(problem, cases.which[best], points[best], box, _DESCENT_STEPS)
    nearest = np.full(cases.owners.max() + 1, np.inf)
    np.fmin.at(nearest, cases.owners, misses)
    return nearest


def _switching(problem: Problem, nodes: Nodes) -> Indices:
    """Count the neurons that can switch, up to the last stage that each node has open."""
    circuit = problem.circuit
    last = np.array([circuit.spans[end].stop for end in circuit.ends])[problem.stages]
    matters = np.arange(circuit.width) < (nodes.is_open * last).max(axis=1, keepdims=True)
    return np.count_nonzero(switching(circuit, nodes.bounds()) & matters, axis=1)


def _halves(problem: Problem, nodes: Nodes, blame: Array) -> Nodes:
    """Halve each box along the input that is most to blame, or failing that the longest."""
    inputs, each = problem.circuit.inputs, np.arange(len(blame))
    lengths = (nodes.upper - nodes.lower)[:, :inputs] / nonzero(problem.boxes.width.max(axis=0))
    axes = np.where(blame.sum(axis=1) > 0, blame.argmax(axis=1), lengths.argmax(axis=1))
    middles = (nodes.lower[each, axes] + nodes.upper[each, axes]) / 2
    halves = nodes._replace(share=nodes.share / 2).only(np.repeat(each, 2))
    halves.upper[2 * each, axes] = halves.lower[2 * each + 1, axes] = middles
    return halves
