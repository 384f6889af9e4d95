"""The ways that HiGHS misleads, and that the fast paths leave it alone."""

import pickle
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import setlib as sl
from setlib._solver import highs
from tests.setlib import reference
from tests.setlib.reference import general, random_set


def run_script(source):
    command = [sys.executable, "-c", textwrap.dedent(source)]
    return subprocess.run(command, capture_output=True, text=True, timeout=100, check=True).stdout


def market_split():
    """A small problem that no branch-and-bound finishes."""
    A = np.random.default_rng(0).integers(1, 100, (6, 50))
    return sl.HybridZonotope([], np.ones((1, 50)), [0], [], A, A.sum(axis=1) % 2)


@pytest.mark.parametrize("structure", [True, False])
@pytest.mark.parametrize("s", [1e-10, 1, 1e16])
def test_a_scaled_row_is_not_dropped(s, structure):
    X = sl.HybridZonotope([[1, 0]], [[4]], [0], [[s, s]], [[0]], [-1.5 * s])
    with sl.limits(structure=structure):
        assert 3.5 <= X.support([1]) <= 3.5 + 4e-6


@pytest.mark.parametrize("kind", ["constrained", "hybrid"])
def test_tiny_costs_and_a_large_centre_give_the_right_extreme(kind):
    X, _ = random_set(np.random.default_rng(1), 2, kind)
    expected = reference.support(X, np.array([[1.0, -2.0]]))[0]
    assert X.support([1e-8, -2e-8]) == pytest.approx(1e-8 * expected, rel=1e-7, abs=0)
    assert (X + np.array([1e8, 0])).support([1, -2]) - 1e8 == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("structure", [True, False])
def test_leaves_that_differ_by_less_than_the_default_gap_are_told_apart(structure):
    X = general(sl.union(*(sl.Box([k * 3e-6 - 1, k], [1 + k * 3e-6, k]) for k in range(3))))
    with sl.limits(structure=structure):
        assert 0 <= X.support([1, 0]) - (1 + 6e-6) <= 1e-6


@pytest.mark.parametrize("form", [lambda X: X, general])
@pytest.mark.parametrize("structure", [True, False])
def test_a_nearly_whole_binary_does_not_make_a_member(form, structure):
    X = form(sl.Box([0], [1]) | sl.Box([1e7], [1e7 + 1]))
    with sl.limits(structure=structure):
        assert X.contains([[5], [1], [1e7 + 0.5], [1e7 - 5]]).tolist() == [False, True, True, False]
        assert (X & sl.Box([5], [5])).is_empty()


@pytest.mark.parametrize("structure", [True, False])
def test_a_solver_that_says_infeasible_is_not_believed(monkeypatch, structure):
    X, _ = random_set(np.random.default_rng(2), 2, "hybrid")
    monkeypatch.setattr(highs.Model, "solve", lambda self: highs.Status.INFEASIBLE)
    monkeypatch.setattr(highs.Model, "ray", lambda self: np.ones(1))
    with sl.limits(structure=structure), pytest.raises(sl.SolverError):
        X.is_empty()


def test_a_failed_warm_start_is_retried_cold(monkeypatch):
    X, _ = random_set(np.random.default_rng(3), 3, "hybrid")
    solve, calls = highs.Model.solve, iter(range(10**6))
    flaky = lambda self: highs.Status.UNKNOWN if next(calls) % 4 == 3 else solve(self)  # noqa: E731
    monkeypatch.setattr(highs.Model, "solve", flaky)
    box = X.bounding_box()
    np.testing.assert_allclose([box.lower, box.upper], reference.box(X), atol=1e-8)


def test_answers_do_not_depend_on_the_order_of_queries():
    rng = np.random.default_rng(4)
    X, D = random_set(rng, 3, "hybrid")[0], rng.normal(size=(30, 3))
    np.testing.assert_allclose(X.support(D), X.support(D[::-1])[::-1], atol=1e-12)
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(X.support, D)), X.support(D), atol=1e-12)


def test_a_set_with_no_factors_is_decided_before_the_solver():
    point, nothing = (sl.ConstrainedZonotope([], [1, 2], np.zeros((1, 0)), [b]) for b in (0, 1))
    assert [point.is_empty(), point.support([1, 1]), [1, 2] in point] == [False, 3, True]
    assert [nothing.is_empty(), nothing.support([1, 1]), [1, 2] in nothing] == [
        True,
        -np.inf,
        False,
    ]


@pytest.mark.parametrize("structure", [True, False])
def test_a_time_limit_raises_with_bounds_and_never_answers(structure):
    X = market_split()
    with sl.limits(structure=structure):
        with pytest.raises(sl.SolverError, match="time limit") as caught:
            X.support([1], time_limit=0.1)
        with pytest.raises(sl.SolverError), sl.limits(time=0.1):
            X.is_empty()
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.lower < error.upper <= 50


def test_a_small_set_cut_from_huge_ones_keeps_its_own_precision():
    rng = np.random.default_rng(5)
    for _ in range(10):
        R, corner = np.linalg.qr(rng.normal(size=(2, 2)))[0], rng.normal(size=2)
        X = R @ sl.Box(corner - 1e6, corner + 1) & R @ sl.Box(corner, corner + 1e6)
        box, exact = X.bounding_box(), (R @ sl.Box(corner, corner + 1)).bounding_box()
        np.testing.assert_allclose([box.lower, box.upper], [exact.lower, exact.upper], atol=2e-7)


def test_it_works_beside_the_users_own_solves_and_before_a_fork():
    output = run_script("""
        import os, highspy, setlib as sl
        def ours():
            with sl.limits(structure=False):
                return round((sl.Box([0], [1]) | sl.Box([2], [3])).support([1]), 5)
        def theirs():
            model = highspy.Highs()
            model.silent()
            model.setOptionValue("threads", 2)
            model.maximize(model.addVariable(0, 1))
            return model.getModelStatus().name
        print(ours())
        if hasattr(os, "fork"):
            if not os.fork():
                os._exit(int(ours()))
            assert os.waitstatus_to_exitcode(os.wait()[1]) == 3
        print(theirs(), ours(), theirs())
    """)
    assert output.split() == ["3.0", "kOptimal", "3.0", "kOptimal"]


@pytest.mark.parametrize("structure", [True, False])
def test_ctrl_c_ends_a_long_solve(structure):
    output = run_script(f"""
        import os, signal, threading, setlib as sl
        from tests.setlib.solver.test_highs import market_split
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            with sl.limits(structure={structure}):
                market_split().bounding_box()
        except KeyboardInterrupt:
            print("interrupted")
    """)
    assert output.strip() == "interrupted"


def test_importing_setlib_loads_no_heavy_library():
    output = run_script("import sys, setlib; print(*sys.modules)")
    assert not {"cvxpy", "matplotlib", "pandas", "sklearn", "cogstate"} & set(output.split())


def test_boxes_zonotopes_and_their_unions_need_neither_solver_nor_matrices(monkeypatch):
    monkeypatch.setattr(highs.Model, "__init__", None)
    monkeypatch.setattr("setlib._forms.formulas.union", None)
    rng = np.random.default_rng(6)
    sets, members = zip(
        *(random_set(rng, 3, kind) for kind in ["box", "zonotope"] * 5), strict=True
    )
    X = 2 * sl.union(*sets) + sl.Box([0, 0, 0], [1, 1, 1])
    assert X.contains(2 * np.array(members)).all()
    assert not X.is_empty()
    assert X.bounding_box().upper[0] == pytest.approx(X.support([1, 0, 0]))
    assert "pieces" in repr(X)


def test_one_model_serves_all_directions(monkeypatch):
    made, original = [], highs.Model.__init__
    monkeypatch.setattr(highs.Model, "__init__", lambda *given: made.append(original(*given)))
    random_set(np.random.default_rng(7), 4, "hybrid")[0].bounding_box()
    assert len(made) == 1


def test_sums_of_unions_grow_linearly_past_the_cap():
    X, widths = sl.Box([0], [0]), []
    for k in range(40):
        X += sl.Box([0], [0.01]) | sl.Box([1.3**k], [1.3**k + 0.01])
        widths.append(X.Gc.shape[1] + X.Gb.shape[1])
    assert max(np.diff(widths[10:])) <= 6
    assert X.support([1]) == pytest.approx(sum(1.3**k + 0.01 for k in range(40)))


def test_nearly_parallel_cuts_through_a_member_keep_it():
    for rng in map(np.random.default_rng, range(40)):
        X, x = random_set(rng, 3)
        H = rng.normal(size=3) * rng.choice([-1, 1], (5, 1))
        H += 10.0 ** rng.uniform(-12, -2, (5, 1)) * rng.normal(size=(5, 3))
        sliver = X.intersect_halfspaces(H, H @ x + rng.choice([0, 1e-9, 1e-3], 5))
        assert x in sliver
        assert (sliver.support(np.eye(3)) >= x - 1e-12).all()
