"""ReLU networks: their exact image and graph."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from setlib._arrays import Array, MatrixLike, agree, matrix, vector
from setlib._forms import formulas, operations
from setlib._forms.drift import EXACT, Drift, largest
from setlib._forms.pieces import (
    Bounds,
    Hull,
    Interval,
    Pieces,
    as_matrices,
    is_constrained,
    outer_box,
)
from setlib._geometry import faces
from setlib._geometry.mesh import Polygons
from setlib._limits import check_time, checked, current
from setlib._queries.leaves import leaves_up_to
from setlib._queries.support import axes, support
from setlib._sets import storage
from setlib._tolerances import CHARGE, FLAT
from setlib.reach._systems.base import Set

Layers: TypeAlias = list[tuple[Array, Array]]


def as_layers(
    weights: Sequence[MatrixLike], biases: Sequence[ArrayLike], dim: int, name: str
) -> Layers:
    if not len(weights):
        raise ValueError(f"{name}: the network needs at least one layer")
    agree(name, "biases", len(biases), "layers", len(weights), "weights has")
    layers = []
    for index, (W, b) in enumerate(zip(weights, biases, strict=True)):
        W = matrix(W, name, f"weights[{index}]", None, dim, "its input has dimension")
        dim = len(W)
        layers.append((W, vector(b, name, f"biases[{index}]", dim, "its layer has size")))
    return layers


class _Split(NamedTuple):
    """The polygons on which a network is affine; a vertex holds its inputs, then its outputs.

    `carried` is the drift of the leaf that each polygon is part of, and `blur` is what the
    network's own arithmetic has cost each column.
    """

    polygons: Polygons
    carried: list[Drift]
    blur: Array


def _split(layers: Layers, X: Set) -> _Split | None:
    """Split a set of one or two dimensions, unless it has too many leaves or polygons."""
    if X.dim > 2 or not current().structure:
        return None
    leaves = leaves_up_to(storage.pieces(X), current().pieces)
    if not leaves:
        return None
    corners = [faces.vertices(leaf, "ReLU network") for leaf in checked(leaves)]
    drifts = [
        faces.lasting_drift(leaf) if is_constrained(leaf) and len(one.points) > X.dim else one.drift
        for leaf, one in zip(leaves, corners, strict=True)
    ]
    points = np.concatenate([one.points for one in corners])
    sizes = np.array([len(one.points) for one in corners])
    # The number of the leaf is constant on a polygon, so it rides along as one more column.
    owners = np.repeat(np.arange(len(sizes)), sizes)
    polygons, fixed = Polygons(np.column_stack((owners, points, points)), sizes), 1 + X.dim
    blur = of_inputs = CHARGE * np.abs(points).max(axis=0)
    for depth, (W, b) in enumerate(layers, 1):
        inputs, signals = np.split(polygons.values, [fixed], axis=1)
        signals = np.maximum(signals, 0.0) if depth > 1 else signals
        blur = np.abs(W) @ (blur + CHARGE * np.abs(signals).max(axis=0)) + CHARGE * np.abs(b)
        polygons = polygons._replace(values=np.hstack((inputs, signals @ W.T + b)))
        for neuron in range(len(b) if depth < len(layers) else 0):
            check_time()
            polygons = polygons.split(fixed + neuron)
            if len(polygons.sizes) > current().faces:
                return None
    carried = [drifts[int(owner)] for owner in polygons.values[polygons.starts(), 0].tolist()]
    without_owners = polygons._replace(values=polygons.values[:, 1:])
    return _Split(without_owners, carried, np.append(of_inputs, blur))


def _drifts(layers: Layers, split: _Split, dim: int) -> list[Drift]:
    """Return the drift of each polygon: that of its inputs, passed on at the network's slope."""
    if all(drift is EXACT for drift in split.carried):
        return [Drift(split.blur)] * len(split.carried)
    polygons = split.polygons
    signals = np.add.reduceat(polygons.values[:, :dim], polygons.starts()) / polygons.sizes[:, None]
    slopes = np.broadcast_to(np.eye(dim), (len(signals), dim, dim))
    for depth, (W, b) in enumerate(checked(layers)):
        active = signals > 0 if depth else np.ones(signals.shape, bool)
        signals, slopes = (signals * active) @ W.T + b, W @ (slopes * active[..., None])
    return [
        drift.mapped(np.vstack((np.eye(dim), slope)), np.zeros(dim)).plus(split.blur)
        for drift, slope in zip(checked(split.carried), slopes, strict=True)
    ]


def _encoded(layers: Layers, X: Set) -> Pieces:
    """Return the graph as general matrices, with a binary for each neuron that can switch."""
    Z, n = storage.matrices(X), X.dim
    for depth, (W, b) in enumerate(checked(layers)):
        M = block_diag(np.eye(n), W) if depth else np.vstack((np.eye(n), W))
        Z = as_matrices(operations.affine(Z, M, np.append(np.zeros(n), b)))
        if depth == len(layers) - 1:
            break
        least, most = outer_box(Z)
        open_ = np.flatnonzero((least < 0) & (most > 0) & (np.arange(len(least)) >= n))
        ends = support([formulas.relaxed(Z)], axes(len(open_)) @ np.eye(len(least))[open_])
        if np.isneginf(ends).any():
            return []
        most[open_], least[open_] = ends[: len(open_)], -ends[len(open_) :]
        floor = np.where(np.arange(len(least)) < n, -np.inf, 0.0)
        Z = formulas.clamp(Z, Bounds(floor, np.full(len(least), np.inf)), Bounds(least, most))
    return [Z]


def graph(layers: Layers, X: Set, compact: bool = False) -> Set:
    split = None if compact else _split(layers, X)
    dim = X.dim + len(layers[-1][1])
    if split is None:
        return storage.narrowest(_encoded(layers, X) if storage.pieces(X) else [], dim)
    corners = np.split(split.polygons.values, split.polygons.starts()[1:])
    return storage.narrowest(list(map(Hull, corners, _drifts(layers, split, X.dim))), dim)


def relu_graph(weights: Sequence[MatrixLike], biases: Sequence[ArrayLike], X: Set) -> Set:
    """Return {(x, network(x)) : x in X}, with a ReLU after every layer but the last.

    Exact. With one or two inputs the set is split into the network's affine pieces, with no
    solver. With more inputs, or more pieces than ``limits(faces=...)``, each neuron that can
    switch takes two LPs for its bounds, and adds four continuous factors, a binary one and
    three constraints.

    Parameters
    ----------
    weights : list of (outputs, inputs) arrays
    biases : list of vectors

    Examples
    --------
    >>> absolute = sl.reach.relu_graph([[[1], [-1]], [[1, 1]]], [[0, 0], [0]], sl.Box([-2], [1]))
    >>> [-1.5, 1.5] in absolute, [0.5, 0] in absolute
    (True, False)
    """
    storage.pieces_of(X, "ReLU graph", "X")
    return graph(as_layers(weights, biases, X.dim, "ReLU graph"), X)


def relu_image(weights: Sequence[MatrixLike], biases: Sequence[ArrayLike], X: Set) -> Set:
    """Return {network(x) : x in X}: exact, as the projection of `relu_graph`.

    Examples
    --------
    >>> sl.reach.relu_image([[[1], [-1]], [[1, 1]]], [[0, 0], [0]], sl.Box([-2], [1]))
    Box([0.0], [2.0])
    """
    storage.pieces_of(X, "ReLU image", "X")
    layers = as_layers(weights, biases, X.dim, "ReLU image")
    split = _split(layers, X) if len(layers[-1][1]) == 1 else None
    if split is None:
        both = graph(layers, X)
        return both.project(range(X.dim, both.dim))
    # One output makes each piece an interval, and those that meet join into one.
    distinct = {id(drift): drift for drift in _drifts(layers, split, X.dim)}
    polygons, drift = split.polygons, Drift(largest(*distinct.values()).size[X.dim :])
    outputs, starts = polygons.values[:, -1], polygons.starts()
    lower, upper = np.minimum.reduceat(outputs, starts), np.maximum.reduceat(outputs, starts)
    order = np.argsort(lower)
    lower, upper = lower[order], np.maximum.accumulate(upper[order])
    gaps = np.flatnonzero(lower[1:] - upper[:-1] > FLAT * np.ptp(outputs) + drift.size)
    ends = zip(lower[np.r_[0, gaps + 1], None], upper[np.r_[gaps, -1], None], strict=True)
    return storage.narrowest([Interval(low, high, drift) for low, high in ends], 1)
