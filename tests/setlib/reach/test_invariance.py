"""Invariant sets against their definitions."""

import numpy as np
import pytest
from scipy.optimize import linprog

import setlib as sl
from benchmarks import plants, polytopes
from setlib import reach
from tests.setlib.reach.systems import LEFT, RIGHT, W, cube


@pytest.mark.parametrize(
    "noise", [W, sl.Zonotope([[0.1], [0]], [1, 0]), sl.from_vertices([[0, 0], [0.1, 0], [0, 0.1]])]
)
def test_the_minimal_invariant_set_is_invariant_and_within_its_tolerance(noise):
    F = reach.minimal_invariant_outer(reach.LinearSystem(LEFT, noise=noise), 0.01)
    D = np.random.default_rng(0).normal(size=(20, 2))
    D /= np.abs(D).sum(axis=1, keepdims=True)
    series = sum(noise.support(D @ np.linalg.matrix_power(LEFT, k)) for k in range(150))
    assert (F.support(D @ LEFT) + noise.support(D) <= F.support(D) + 1e-10).all()
    assert (np.abs(F.support(D) - series - 0.005) <= 0.005 + 1e-10).all()


def test_the_maximal_invariant_set_holds_exactly_the_states_that_stay():
    A, room = np.array([[0.9, 0.6], [-0.2, 0.8]]), sl.Box([-1, -1], [1, 1])
    found = reach.maximal_invariant(reach.LinearSystem(A, noise=W), room)
    x = room.sample(300, 0)
    stays, margin = np.ones(300, bool), np.zeros(2)
    for power in (np.linalg.matrix_power(A, k) for k in range(200)):
        stays &= (np.abs(x @ power.T) + margin <= 1).all(axis=1)
        margin += np.abs(power) @ W.upper
    assert 0.2 < stays.mean() < 0.9
    assert (found.contains(x) == stays).all()
    assert reach.maximal_invariant(reach.LinearSystem(A, noise=30 * W), room).is_empty()


def test_the_maximal_control_invariant_set_of_a_double_integrator():
    system = reach.LinearSystem([[1, 1], [0, 1]], [[0], [1]], inputs=sl.Box([-1], [1]))
    found = reach.maximal_invariant(system, sl.Box([-5, -3], [5, 3]))
    # Braking from speed 3 covers 3 + 2 + 1.
    assert found.contains([[-1, 3], [-0.99, 3], [5, 0], [4.1, 1]]).tolist() == [
        True,
        False,
        True,
        False,
    ]
    with pytest.raises(sl.LimitError, match="max_steps"):
        reach.maximal_invariant(reach.LinearSystem([[1.01]]), sl.Box([-1], [1]), max_steps=20)


def slab(*rows):
    return np.vstack((rows, np.negative(rows))), np.ones(2 * len(rows))


def test_only_the_positions_are_limited():
    found = reach.maximal_invariant(reach.LinearSystem([[0, 1], [0, 0]]), slab([1, 0]))
    assert repr(found) == "Box([-1.0, -1.0], [1.0, 1.0])"
    A = plants.chain(2, 0.5, 0.3).A
    ours = polytopes.our_admissible(A).halfspaces()
    assert polytopes.difference(ours, polytopes.gilbert_tan(A)) < 1e-7


@pytest.mark.parametrize(
    ("system", "within", "direction"),
    [
        (reach.LinearSystem(np.eye(2) / 2), slab([1, 0]), r"\[0, -?1\]"),
        (reach.LinearSystem([[0.5, 0], [0, 0.5]]), slab([1, -2]), r"\[(1, 0.5|-1, -0.5)\]"),
        (reach.LinearSystem([[0.999]]), ([[1]], [1]), r"\[-1\]"),
        (
            reach.LinearSystem(*plants.integrators(1, 1), inputs=cube(1, 1)),
            slab([0, 1]),
            r"\[-?1, 0",
        ),
        (reach.LinearSystem([[2]], [[1, 1]]), slab([1, 0, 0]), "inputs is unbounded"),
    ],
)
def test_an_unbounded_answer_names_its_direction(system, within, direction):
    with pytest.raises(ValueError, match=direction):
        reach.maximal_invariant(system, within)


def test_unbounded_constraints_that_leave_nothing_or_a_point():
    assert reach.maximal_invariant(reach.LinearSystem([[0.5]]), ([[-1]], [-1])).is_empty()
    shaken = reach.LinearSystem(np.eye(2), noise=W)
    assert reach.maximal_invariant(shaken, (slab([1, 0])[0], [0.1, 0.1])).is_empty()
    assert (
        repr(reach.maximal_invariant(reach.LinearSystem([[4]]), cube(1, 1))) == "Box([0.0], [0.0])"
    )


@pytest.mark.parametrize(("count", "period", "facets"), [(3, 0.5, 60), (1, 0.1, 92)])
def test_integrators_can_stay_if_they_can_brake(count, period, facets):
    found = polytopes.our_controllable(plants.integrators(count, period))
    assert len(found.halfspaces()[1]) == facets
    x = cube(2 * count, 5).sample(300, 0)
    positions, speeds, stays = x[:, ::2], x[:, 1::2], np.ones(300, bool)
    for _ in range(int(5 / period) + 1):
        slower = speeds - period * np.sign(x[:, 1::2])
        positions, speeds = positions + period * (speeds + slower) / 2, slower
        stays &= (positions * np.sign(x[:, 1::2]) <= 5).all(axis=1)
    assert 0.1 < stays.mean() < 0.9
    assert (found.contains(x) == stays).all()


def test_constraints_that_couple_the_state_with_the_input():
    # Holding x+ = 2 x + u takes u = -x, so that |x + 3 u| <= 1 leaves |x| <= 1 / 2.
    H, h = slab([1, 3], [0.1, 0])
    for within in ((H, h), sl.from_halfspaces(H, h)):
        box = reach.maximal_invariant(reach.LinearSystem([[2]], [[1]]), within).bounding_box()
        assert 0.5 - 1e-6 <= box.upper[0] <= 0.5
        before = reach.backward(reach.LinearSystem([[2]], [[1]]), cube(1, 1), 1, within=within)[-1]
        assert before.support([1]) == pytest.approx(0.8)


@pytest.mark.parametrize("steered", [False, True])
def test_one_input_serves_every_mixture_of_models(steered):
    models = [(1.3 * LEFT, [[0], [1]]), (1.15 * RIGHT, [[0.3], [0.8]])]
    models = models if steered else [(LEFT + 0.3 * np.eye(2, k=1), None), (RIGHT, None)]
    inputs = cube(1, 0.3) if steered else None
    systems = [reach.LinearSystem(A, B, inputs=inputs, noise=W) for A, B in models]
    found = reach.maximal_invariant(systems, cube(2, 1))
    H, h = found.halfspaces()
    gains = np.vstack([H @ (B or [[0], [0]]) for _, B in models])

    def can_stay(x):
        room = np.concatenate([h - W.support(H) - H @ A @ x for A, _ in models])
        return (
            np.abs(x).max() <= 1 + 1e-9
            and linprog([0], gains, room + 1e-9, bounds=(-0.3, 0.3)).success
        )

    corners = found.vertices()
    assert all(map(can_stay, corners))
    assert not any(map(can_stay, 1.0005 * (corners + np.roll(corners, 1, axis=0)) / 2))
    assert found.volume() < reach.maximal_invariant(systems[0], cube(2, 1)).volume()


def test_slow_poles_need_no_more_steps():
    F = reach.minimal_invariant_outer(reach.LinearSystem([[0.998]], noise=cube(1, 0.001)))
    assert 0.5 <= F.support([1]) <= 0.5005
    slow = reach.LinearSystem(np.diag([1 - 1e-6, 0.5]), noise=cube(2, 1e-6))
    assert reach.minimal_invariant_outer(slow).support([1, 0]) == pytest.approx(1, abs=1.1e-3)
    shaped = reach.minimal_invariant_outer(slow, directions=slab([1, 0], [0, 1])[0])
    assert shaped.support(np.eye(2)) == pytest.approx([1, 2e-6])
    with pytest.raises(sl.LimitError, match="max_steps"):
        reach.minimal_invariant_outer(slow, max_steps=1000)


def test_chosen_normals_give_the_limit_of_the_recursion_on_their_sides():
    angles = np.arange(9) * 2 * np.pi / 9
    H, noise = np.column_stack((np.cos(angles), np.sin(angles))), W.translate([0.3, 0])
    F = reach.minimal_invariant_outer(reach.LinearSystem(LEFT, noise=noise), directions=H)
    X = sl.Box([0, 0], [0, 0])
    for _ in range(110):
        sides = (X.vertices() @ (H @ LEFT).T).max(axis=0) + noise.support(H)
        X = sl.from_vertices(
            np.linalg.solve(
                np.stack((H, np.roll(H, 1, 0)), 1), np.c_[sides, np.roll(sides, 1)][..., None]
            )[..., 0]
        )
    assert F.support(H) == pytest.approx(sides, abs=1e-6)
    assert len(F.halfspaces()[1]) == 9
    with pytest.raises(ValueError, match="these normals alone"):
        reach.minimal_invariant_outer(reach.LinearSystem(1.2 * LEFT, noise=W), directions=H[::3])
    with pytest.raises(ValueError, match="open in the direction"):
        reach.minimal_invariant_outer(reach.LinearSystem(LEFT, noise=W), directions=H[:3])
