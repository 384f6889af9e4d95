"""The textbook plants of the control workloads."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm

import setlib as sl
from benchmarks.problems import Array


class Plant(NamedTuple):
    A: Array
    B: Array


def cube(dim: int, half: float) -> sl.Box:
    return sl.Box(np.full(dim, -half), np.full(dim, half))


def chain(masses: int, period: float, damping: float, forces: int = 1) -> Plant:
    """Return unit masses between two walls, joined by unit springs, with forces on the first few.

    The state has the positions and then the velocities.
    """
    n, one = 2 * masses, np.eye(masses)
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * one
    flow = np.zeros((n + forces, n + forces))
    flow[:n] = np.block(
        [[0 * one, one, 0 * one[:, :forces]], [springs, -damping * one, one[:, :forces]]]
    )
    moved = expm(period * flow)
    return Plant(moved[:n, :n], moved[:n, n:])


def integrators(count: int, period: float) -> Plant:
    """Return double integrators side by side, each with a force of its own."""
    A, B = np.array([[1, period], [0, 1]]), np.array([[period**2 / 2], [period]])
    return Plant(block_diag(*[A] * count), block_diag(*[B] * count))
