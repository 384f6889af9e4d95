"""The data of the set workloads, from seeds."""

from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]


class General(NamedTuple):
    Gc: Array
    Gb: Array
    c: Array
    Ac: Array
    Ab: Array
    b: Array


class Estimation(NamedTuple):
    """x+ = A x + w from the unit cube, with |w| <= noise and |y - C x| <= error at each step."""

    A: Array
    C: Array
    outputs: Array
    noise: float = 0.02
    error: float = 0.1


class Switching(NamedTuple):
    """Modes (lower, upper, A, c), and the starting zonotope."""

    modes: list[tuple[Array, Array, Array, Array]]
    G: Array
    c: Array
    steps: int


class Network(NamedTuple):
    weights: list[Array]
    biases: list[Array]
    reach: float = 5.0


class Linear(NamedTuple):
    A: Array
    noise: Array
    steps: int


def _stable(rng: np.random.Generator, dim: int) -> Array:
    return np.asarray(0.97 * np.linalg.qr(rng.normal(size=(dim, dim))).Q)


def estimation(dim: int, steps: int, seed: int) -> Estimation:
    rng = np.random.default_rng(seed)
    problem = Estimation(_stable(rng, dim), rng.normal(size=(2, dim)), np.zeros((steps, 2)))
    x = rng.uniform(-1, 1, dim)
    for k in range(steps):
        x = problem.A @ x + problem.noise * rng.uniform(-1, 1, dim)
        problem.outputs[k] = problem.C @ x + problem.error * rng.uniform(-1, 1, 2)
    return problem


def two_equilibria(steps: int) -> Switching:
    A, c = np.array([[0.75, 0.25], [-0.25, 0.75]]), np.array([-0.25, -0.25])
    modes = [
        (np.array([-3.0, -3]), np.array([0.0, 3]), A, c),
        (np.array([0.0, -3]), np.array([3.0, 3]), A.T, c * [-1, 1]),
    ]
    G, centre = 0.2 * np.eye(2), np.array([-0.201, 1.395])
    for _ in range(2):
        G, centre = np.linalg.inv(A) @ G, np.linalg.inv(A) @ (centre - c)
    return Switching(modes, G, centre, steps)


def zonotopes(count: int, seed: int) -> list[tuple[Array, Array]]:
    rng = np.random.default_rng(seed)
    return [(0.3 * rng.normal(size=(3, 5)), 3 * rng.normal(size=3)) for _ in range(count)]


def random_hybrid(continuous: int, binary: int, constraints: int, seed: int) -> General:
    """Return a set in six dimensions whose matrices are a quarter full."""
    rng = np.random.default_rng(seed)
    shape = (6 + constraints, continuous + binary)
    M = rng.uniform(-1, 1, shape) * (rng.random(shape) < 0.25)
    member = np.r_[rng.uniform(-0.5, 0.5, continuous), rng.choice([-1, 1], binary)]
    G, A, p = M[:6], M[6:], continuous
    return General(G[:, :p], G[:, p:], rng.uniform(-1, 1, 6), A[:, :p], A[:, p:], A @ member)


def network(hidden: tuple[int, ...], seed: int) -> Network:
    rng = np.random.default_rng(seed)
    shapes = [(outputs, inputs) for inputs, outputs in pairwise((2, *hidden, 1))]
    weights = [rng.normal(size=shape) / np.sqrt(shape[1]) for shape in shapes]
    return Network(
        weights, [rng.uniform(-1, 1, len(W)) / (1 + 3 * bool(i)) for i, W in enumerate(weights)]
    )


def linear(steps: int, seed: int) -> Linear:
    return Linear(_stable(np.random.default_rng(seed), 20), 0.01 * np.eye(20), steps)


def points_about(X: General, count: int, seed: int) -> Array:
    """Return points about a member of the set, inside it and outside."""
    rng = np.random.default_rng(seed)
    G, A = np.hstack((X.Gc, X.Gb)), np.hstack((X.Ac, X.Ab))
    middle = X.c + G @ np.linalg.lstsq(A, X.b)[0]
    return np.asarray(middle + 0.4 * np.abs(G).sum(axis=1) * rng.normal(size=(count, len(G))))
