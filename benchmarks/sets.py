"""The set workloads: what each contender is given, and how its answer is judged."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks import exact, ours, peers, problems, textbook

Call = Callable[[], Any]

# Solving for each of 10,000 points takes minutes, so the peers get one point in this many.
PEERS_SHARE = 100


class Workload(NamedTuple):
    """The peers are given the textbook `matrices`, or ZonoOpt `native` data for its own calls.

    `zonoopt` also takes whether to tighten its tolerances. `scale` multiplies the peers' times.
    """

    name: str
    ours: Call
    exact: Call
    matrices: Call
    highs: Callable[[Any], Any] | None = peers.highs_box
    zonoopt: Callable[[Any, bool], Any] = peers.zonoopt_box
    native: Any = None
    scale: float = 1.0


class Row(NamedTuple):
    """A workload at several sizes, and how many times faster than `against` we mean to be.

    ZonoOpt gets at least `patience` seconds, where our target is set against its time.
    """

    make: Callable[[Any, int], Workload]
    tiny: Any
    usual: Any
    tenfold: Any
    target: float | None
    against: str = "highs"
    quick: Any = None
    patience: float = 0.0


def _calls(problem: Any, *functions: Callable[[Any], Any]) -> tuple[Call, Call, Call]:
    own, answer, matrices = (partial(function, problem) for function in functions)
    return own, answer, matrices


def _estimate(size: tuple[int, int], seed: int) -> Workload:
    problem = problems.estimation(*size, seed)
    calls = _calls(problem, ours.estimate_box, exact.estimate_box, textbook.estimate)
    return Workload("Set-membership estimate, {}-D, {} steps".format(*size), *calls)


def _switching(steps: int, _seed: int) -> Workload:
    problem = problems.two_equilibria(steps)
    calls = _calls(problem, ours.switching_box, exact.switching_box, textbook.switching)
    return Workload(f"Two equilibria, {steps} steps", *calls)


def _union(count: int, seed: int) -> Workload:
    parts = problems.zonotopes(count, seed)
    calls = _calls(parts, ours.union_box, exact.union_box, textbook.union)
    name = f"Union of {count} zonotopes"
    return Workload(name, *calls, zonoopt=peers.zonoopt_union_box, native=parts)


def _random(size: tuple[int, int, int], seed: int) -> Workload:
    calls = _calls(
        problems.random_hybrid(*size, seed), ours.general_box, exact.enumerated_box, lambda X: X
    )
    return Workload("Random hybrid, {} + {} factors".format(*size), *calls)


def _layers(hidden: tuple[int, ...]) -> str:
    return "-".join(map(str, (2, *hidden, 1)))


def _graph(hidden: tuple[int, ...], seed: int) -> Workload:
    problem = problems.network(hidden, seed)
    X, name = textbook.network_graph(problem), f"ReLU graph {_layers(hidden)}, from matrices"
    return Workload(
        name, partial(ours.general_box, X), partial(exact.network_box, problem), lambda: X
    )


def _image(hidden: tuple[int, ...], seed: int) -> Workload:
    problem = problems.network(hidden, seed)
    return Workload(
        f"ReLU image {_layers(hidden)}, from weights",
        partial(ours.image_box, problem),
        lambda: exact.network_box(problem)[:, 2:],
        lambda: textbook.affine(textbook.network_graph(problem), np.eye(3)[2:]),
    )


def _linear(steps: int, seed: int) -> Workload:
    problem = problems.linear(steps, seed)
    calls = _calls(problem, ours.linear_box, exact.linear_box, lambda _: None)
    name = f"Linear system, 20-D, {steps} steps"
    return Workload(name, *calls, None, peers.zonoopt_linear_box, problem)


def _leaves(size: tuple[int, bool], _seed: int) -> Workload:
    problem = problems.two_equilibria(size[0])
    X = textbook.switching(problem)
    return Workload(
        f"Leaves of two equilibria, {size[0]} steps" + ", from matrices" * size[1],
        partial(ours.general_leaves, X) if size[1] else partial(ours.switching_leaves, problem),
        lambda: len(exact.switching_polygons(problem)),
        lambda: X,
        None,
        peers.zonoopt_leaves,
    )


def _members(size: tuple[int, int], seed: int) -> Workload:
    count, binary = size
    X = problems.random_hybrid(30, binary, 10, seed)
    points = problems.points_about(X, count, seed)
    some = (X, points[: max(count // PEERS_SHARE, 40)])
    return Workload(
        f"{count:,} points in a {'hybrid' if binary else 'convex'} set",
        partial(ours.members, X, points),
        partial(peers.highs_members, some),
        lambda: some,
        peers.highs_members,
        peers.zonoopt_members,
        scale=count / len(some[1]),
    )


ROWS = [
    Row(_estimate, (2, 3), (4, 20), (4, 200), 4),
    Row(_estimate, (3, 6), (10, 100), (10, 1000), 1.5, quick=(10, 25)),
    Row(_switching, 5, 15, 150, 10),
    Row(_union, 6, 200, 2000, 50),
    Row(_random, (8, 2, 2), (30, 5, 10), (300, 50, 100), 8),
    Row(_graph, (3, 2), (20, 10, 10), (200, 100, 100), 1, quick=(8, 4, 4)),
    Row(_image, (4, 3), (20, 10, 10), (200, 100, 100), 20, quick=(8, 4, 4)),
    Row(_linear, 5, 200, 2000, 10, "zonoopt", quick=100),
    Row(_leaves, (4, False), (15, False), (150, False), 50, "zonoopt", patience=15),
    Row(_leaves, (4, True), (15, True), (150, True), None, "zonoopt"),
    Row(_members, (40, 0), (10_000, 0), (100_000, 0), 50, quick=(2000, 0)),
    Row(_members, (40, 5), (10_000, 5), (100_000, 5), 50, quick=(2000, 5)),
]


def judge(answer: Any, truth: Any) -> dict[str, float]:
    """Return how much of the true set an answer cuts off, and by how much it is too large.

    Boxes are compared in shares of the radius, memberships and leaves by counts.
    """
    if np.ndim(truth) == 0:
        missing, extra = max(truth - answer, 0), max(answer - truth, 0)
    elif truth.dtype == bool:
        missing, extra = (
            (truth & ~answer[: len(truth)]).sum(),
            (answer[: len(truth)] & ~truth).sum(),
        )
    else:
        excess = (answer - truth) * [[-1], [1]] / (np.ptp(truth, axis=0).max() / 2)
        missing, extra = max(-excess.min(), 0.0), max(excess.max(), 0.0)
    return {"cuts_off": float(missing), "too_large": float(extra)}
