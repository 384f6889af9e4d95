"""A feed-forward ReLU network as a value."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from setlib._arrays import Array, MatrixLike, agree, matrix, numbers, vector
from setlib._errors import check_pickle_version

Layers: TypeAlias = list[tuple[Array, Array]]

_VERSION = 1


class Network:
    """x -> W_k relu(... relu(W_1 x + b_1) ...) + b_k: a ReLU after every layer but the last.

    Parameters
    ----------
    weights : list of (outputs, inputs) arrays
    biases : list of vectors

    Examples
    --------
    >>> absolute = sl.network.Network([[[1], [-1]], [[1, 1]]], [[0, 0], [0]])
    >>> absolute, absolute([-2])
    (<Network 1-2-1>, array([2.]))
    """

    def __init__(self, weights: Sequence[MatrixLike], biases: Sequence[ArrayLike]) -> None:
        self._layers = as_layers(weights, biases, None, "Network")
        for layer in self._layers:
            for array in layer:
                array.setflags(write=False)

    @property
    def weights(self) -> list[Array]:
        """The matrix of each layer, with a row for each of its neurons."""
        return [W for W, _ in self._layers]

    @property
    def biases(self) -> list[Array]:
        """The offsets of each layer."""
        return [b for _, b in self._layers]

    @property
    def input_dim(self) -> int:
        """The number of inputs."""
        return int(self._layers[0][0].shape[1])

    @property
    def output_dim(self) -> int:
        """The number of outputs."""
        return len(self._layers[-1][1])

    def __call__(self, x: ArrayLike) -> Array:
        """Return the outputs for one input, or for several that are given one a row."""
        inputs = np.atleast_1d(numbers(x, "Network", "the input"))
        agree("Network", "the input", inputs.shape[-1], "entries", self.input_dim, TAKES)
        return evaluated(self._layers, inputs)

    def __repr__(self) -> str:
        return f"<Network {'-'.join(map(str, [self.input_dim, *map(len, self.biases)]))}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (_VERSION, self.weights, self.biases)


def _unpickle(version: int, weights: list[Array], biases: list[Array]) -> Network:
    """Rebuild a pickled network. Stored pickles name this function, so it cannot move."""
    check_pickle_version(version, _VERSION)
    return Network(weights, biases)


TAKES, GIVES = "the network takes", "the network gives"

GivenWeights: TypeAlias = Network | Sequence[MatrixLike]


def as_layers(
    weights: GivenWeights, biases: Sequence[ArrayLike] | None, dim: int | None, name: str
) -> Layers:
    """Read a network that is given whole, or as its weights and biases."""
    if isinstance(weights, Network) != (biases is None):
        raise TypeError(f"{name}: give either a Network, or its weights and its biases")
    if isinstance(weights, Network):
        agree(name, "the network", weights.input_dim, "inputs", dim, "its input has dimension")
        return list(zip(weights.weights, weights.biases, strict=True))
    assert biases is not None
    if not len(weights):
        raise ValueError(f"{name}: the network needs at least one layer")
    agree(name, "biases", len(biases), "layers", len(weights), "weights has")
    layers = []
    for index, (W, b) in enumerate(zip(weights, biases, strict=True)):
        W = matrix(W, name, f"weights[{index}]", None, dim, "its input has dimension")
        dim = len(W)
        layers.append((W, vector(b, name, f"biases[{index}]", dim, "its layer has size")))
    return layers


def evaluated(layers: Layers, inputs: Array) -> Array:
    for depth, (W, b) in enumerate(layers):
        inputs = (np.maximum(inputs, 0.0) if depth else inputs) @ W.T + b
    return inputs
