"""Graphs of networks and of smooth functions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import setlib as sl
from setlib import reach
from tests.setlib import reference
from tests.setlib.reach.systems import evaluate, network, rngs


@given(rngs, st.integers(1, 3), st.integers(1, 2))
def test_a_network_graph_holds_the_function_and_nothing_else(rng, inputs, outputs):
    X, _ = reference.random_set(rng, inputs)
    layers = network(rng, inputs, 4, 3, outputs)
    x = X.sample(6, rng)
    y = evaluate(*layers, x)
    graph, image = reach.relu_graph(*layers, X), reach.relu_image(*layers, X)
    assert graph.contains(np.hstack((x, y))).all()
    assert not graph.contains(np.hstack((x, y + 1e-3))).any()
    assert image.contains(y).all()
    with sl.limits(structure=False):
        encoded = reach.relu_image(*layers, X)
    D = rng.normal(size=(3, outputs))
    np.testing.assert_allclose(image.support(D), encoded.support(D), atol=1e-8)


@pytest.mark.parametrize(
    ("given", "function"),
    [
        ("sin", np.sin),
        ("cos", np.cos),
        ("tanh", np.tanh),
        ("exp", np.exp),
        ("square", np.square),
        ((np.arctan, 0.65), np.arctan),
    ],
)
def test_an_enclosure_holds_the_graph_and_hugs_it(given, function):
    graph, x = reach.enclose_graph(given, -3, 2, 0.01), np.linspace(-3, 2, 2001)
    assert graph.contains(np.column_stack((x, function(x)))).all()
    assert np.abs(graph.vertices()[:, 1] - function(graph.vertices()[:, 0])).max() <= 0.0101
