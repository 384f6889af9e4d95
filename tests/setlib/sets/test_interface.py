"""Types, immutability and the wording of errors."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import sparse

import setlib as sl
from tests.setlib.reference import random_set

TYPES = {"B": sl.Box, "Z": sl.Zonotope, "C": sl.ConstrainedZonotope, "H": sl.HybridZonotope}
S = sl.Box([-1, -1], [1, 1])


def operand(letter, seed):
    kind = {"B": "box", "Z": "zonotope", "C": "constrained", "H": "hybrid"}[letter]
    X, x = random_set(np.random.default_rng(seed), 2, kind)
    return X - x


@pytest.mark.parametrize(
    ("operation", "table"),
    [
        (lambda X, Y: X + Y, "BZCH ZZCH CCCH HHHH"),
        (sl.cartesian_product, "BZCH ZZCH CCCH HHHH"),
        (lambda X, Y: X & Y, "BCCH CCCH CCCH HHHH"),
        (lambda X, Y: X | Y, "HHHH HHHH HHHH HHHH"),
        (lambda X, _: [[1, 2], [3, 4]] @ X, "ZZZZ ZZZZ CCCC HHHH"),
        (lambda X, _: sparse.diags_array([2.0, -1.0]) @ X, "BBBB ZZZZ CCCC HHHH"),
        (lambda X, _: np.ones(2) + X.project([1, 0]), "BBBB ZZZZ CCCC HHHH"),
    ],
)
def test_the_result_has_the_narrowest_type(operation, table):
    for first, row in zip(TYPES, table.split(), strict=True):
        for second, expected in zip(TYPES, row, strict=True):
            assert type(operation(operand(first, 1), operand(second, 2))) is TYPES[expected]


def test_sets_are_immutable():
    G = np.eye(2)
    X = sl.Zonotope(G, [0, 0])
    G[0, 0] = 5
    assert X.support([1, 0]) == 1
    for array in (X.G, X.c, S.lower):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1
    with pytest.raises(AttributeError, match="immutable"):
        X.c = [1, 1]


def test_no_property_and_no_repr_calls_the_solver(monkeypatch):
    monkeypatch.setattr("setlib._solver.search.Search.__init__", None)
    X = operand("H", 0) & operand("C", 1) | operand("Z", 2)
    assert X.Ac.shape == (len(X.b), X.Gc.shape[1])
    assert X.Ab.shape == (len(X.b), X.Gb.shape[1])
    assert repr(X) == "<HybridZonotope in 2-D: 2 pieces>"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: np.eye(3) @ S, "linear map: the matrix has 3 columns but the set has dimension 2"),
        (lambda: S + sl.empty(3), "Minkowski sum: the other set has 3 dimensions but"),
        (lambda: S.intersect(S, [[1, 0]]), "intersection: the matrix has 1 rows but the other"),
        (lambda: S.contains([1, 2, 3]), "contains: the point has 3 entries"),
        (lambda: S.project([2]), "projection: there is no coordinate 2"),
        (lambda: S.clip(sl.Zonotope(np.eye(2), [0, 0])), "clip: the box must be a Box"),
        (lambda: S & [1, 2], "intersection: the other set must be a set"),
        (lambda: S - S, "pontryagin_difference"),
        (lambda: S in S, "use X.is_subset"),
        (lambda: sl.Box([1], [0]), r"Box: lower\[0\] = 1.0 exceeds"),
        (lambda: sl.Zonotope(np.eye(3), [0, 0]), "Zonotope: G has 3 rows but c has length 2"),
        (lambda: sl.Zonotope([[1j]], [0]), "real numbers"),
        (lambda: sl.ConstrainedZonotope([[1, 1]], [0], [[1]], [0]), "A has 1 columns but G has 2"),
        (lambda: S.reduce_outer(factors=1), "at least 2"),
        (lambda: sl.reach.forward(sl.reach.LinearSystem([[1]]), S, 1), "X0 has 2 dimensions"),
        (lambda: sl.reach.relu_image([np.eye(3)], [np.zeros(3)], S), r"weights\[0\] has 3 columns"),
    ],
)
def test_an_error_names_the_operation_and_the_shapes(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_plot_draws_the_chosen_coordinates_of_each_set():
    cubes = [sl.Box([0, 0, 0, k], [1, 2, 3, k + 1]) for k in (0, 5)]
    ax = sl.plot(cubes, plt.figure().add_subplot(), dims=[3, 1], label="cubes")
    assert [patch.get_xy().max(axis=0).tolist() for patch in ax.patches] == [[1, 2], [6, 2]]
    assert ax.get_legend_handles_labels()[1] == ["cubes"]
    solid = sl.plot(cubes[0], dims=[0, 1, 2])
    solid.figure.canvas.draw()
    assert len(solid.collections[0].get_paths()) == 6
    plt.close("all")
