"""ReLU networks: their exact image and graph, and a plant under their control."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from setlib._arrays import Array, MatrixLike, agree, matrix, vector
from setlib._forms import faces, formulas
from setlib._forms.leaves import leaves_up_to
from setlib._forms.pieces import Hull, Interval, Pieces, outer_box
from setlib._forms.polygons import Polygons
from setlib._forms.support import axes, support
from setlib._limits import check_time, current
from setlib._sets.base import box_of, pieces_of
from setlib._sets.classes import narrowest
from setlib.reach._system import Set, System, as_system

Layers: TypeAlias = list[tuple[Array, Array]]


def _layers(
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


def _split(layers: Layers, X: Set) -> Polygons | None:
    """Split a set of one or two dimensions into the polygons on which the network is affine."""
    leaves = (
        leaves_up_to(X._pieces, current().pieces) if X.dim <= 2 and current().structure else None
    )
    if not leaves:
        return None
    corners = [faces.vertices(leaf, "ReLU network") for leaf in leaves]
    points = np.concatenate(corners)
    polygons = Polygons(np.hstack((points, points)), np.array([len(one) for one in corners]))
    for depth, (W, b) in enumerate(layers, 1):
        inputs, signals = np.split(polygons.values, [X.dim], axis=1)
        signals = (np.maximum(signals, 0.0) if depth > 1 else signals) @ W.T + b
        polygons = polygons._replace(values=np.hstack((inputs, signals)))
        for neuron in range(len(b) if depth < len(layers) else 0):
            check_time()
            polygons = polygons.split(X.dim + neuron)
            if len(polygons.sizes) > current().faces:
                return None
    return polygons


def _encoded(layers: Layers, X: Set) -> Pieces:
    """Return the graph as general matrices, with a binary for each neuron that can switch."""
    Z, n = X._compact, X.dim
    for depth, (W, b) in enumerate(layers):
        signals = slice(n if depth else 0, None)
        Z = Z._replace(
            G=np.vstack((Z.G[:n], W @ Z.G[signals])), c=np.r_[Z.c[:n], W @ Z.c[signals] + b]
        )
        if depth == len(layers) - 1:
            break
        least, most = outer_box(Z)
        open_ = np.flatnonzero((least < 0) & (most > 0) & (np.arange(len(least)) >= n))
        ends = support([formulas.relaxed(Z)], axes(len(open_)) @ np.eye(len(least))[open_])
        if np.isneginf(ends).any():
            return []
        most[open_], least[open_] = ends[: len(open_)], -ends[len(open_) :]
        floor = np.where(np.arange(len(least)) < n, -np.inf, 0.0)
        Z = formulas.clamp(Z, floor, np.full(len(least), np.inf), least, most)
    return [Z]


def _graph(layers: Layers, X: Set, compact: bool = False) -> Set:
    polygons = None if compact else _split(layers, X)
    dim = X.dim + len(layers[-1][1])
    if polygons is None:
        return narrowest(_encoded(layers, X) if X._pieces else [], dim)
    return narrowest([Hull(one) for one in np.split(polygons.values, polygons.starts()[1:])], dim)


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
    pieces_of(X, "ReLU graph", "X")
    return _graph(_layers(weights, biases, X.dim, "ReLU graph"), X)


def relu_image(weights: Sequence[MatrixLike], biases: Sequence[ArrayLike], X: Set) -> Set:
    """Return {network(x) : x in X}: exact, as the projection of `relu_graph`.

    Examples
    --------
    >>> sl.reach.relu_image([[[1], [-1]], [[1, 1]]], [[0, 0], [0]], sl.Box([-2], [1]))
    Box([0.0], [2.0])
    """
    pieces_of(X, "ReLU image", "X")
    layers = _layers(weights, biases, X.dim, "ReLU image")
    polygons = _split(layers, X) if len(layers[-1][1]) == 1 else None
    if polygons is None:
        graph = _graph(layers, X)
        return graph.project(range(X.dim, graph.dim))
    # One output makes each piece an interval, and those that meet join into one.
    outputs, starts = polygons.values[:, -1], polygons.starts()
    lower, upper = np.minimum.reduceat(outputs, starts), np.maximum.reduceat(outputs, starts)
    order = np.argsort(lower)
    lower, upper = lower[order], np.maximum.accumulate(upper[order])
    gaps = np.flatnonzero(lower[1:] - upper[:-1] > 1e-12 * np.ptp(outputs))
    ends = zip(lower[np.r_[0, gaps + 1], None], upper[np.r_[gaps, -1], None], strict=True)
    return narrowest([Interval(*pair) for pair in ends], 1)


class ClosedLoop(System):
    """A plant whose input is a ReLU network of its state, clamped to the plant's box of inputs.

    Parameters
    ----------
    plant : system or discrete-time StateSpace
        Its noise stays. If it has no `inputs`, the network's output is not clamped.
    weights, biases
        As in `relu_graph`.

    Examples
    --------
    >>> plant = sl.reach.LinearSystem([[1]], [[1]], inputs=sl.Box([-1], [1]))
    >>> sl.reach.ClosedLoop(plant, [[[-0.5]]], [[0]]).step([6])
    array([5.])
    """

    def __init__(
        self, plant: Any, weights: Sequence[MatrixLike], biases: Sequence[ArrayLike]
    ) -> None:
        name = "ClosedLoop"
        self._plant = as_system(plant, name)
        super().__init__(self._plant.dim, 0, None, self._plant.noise)
        self._layers = _layers(weights, biases, self.dim, name)
        W, b = self._layers[-1]
        agree(name, "the network", len(b), "outputs", self._plant.input_dim, "the plant takes")
        if self._plant.inputs is not None:
            # clamp(u) = lower + relu(u - lower) - relu(u - upper)
            lower, upper = box_of(self._plant.inputs, name, "the plant's set of inputs")
            self._layers[-1] = (np.vstack((W, W)), np.r_[b - lower, b - upper])
            self._layers.append((axes(len(b)).T, lower))

    def _move(self, pair: Array) -> Array:
        signals = pair
        for depth, (W, b) in enumerate(self._layers):
            signals = W @ (np.maximum(signals, 0.0) if depth else signals) + b
        return self._plant._move(np.concatenate((pair, signals)))

    def _image(self, pairs: Set, keep: bool, compact: bool) -> Set:
        controlled = _graph(self._layers, pairs, compact)
        moved = self._plant._image(controlled, keep, compact or not controlled._is_split())
        return moved.project(np.r_[: self.dim, controlled.dim : moved.dim]) if keep else moved

    def _domain(self) -> Set | None:
        return self._plant._domain()
