"""The guarantee of Algorithm 2, and agreement with a literal reading of it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cogstate as cs
import setlib as sl
from tests import repeated

rngs = st.integers(0, 2**32).map(np.random.default_rng)


def known_model(rng, n, coupled):
    A = np.diag(rng.uniform(0.3, 0.99, n)) + coupled * rng.uniform(-0.25, 0.25, (n, n))
    level = rng.uniform(0.3, 0.7, n)
    manual = [sl.Box(np.zeros(n), np.where(np.arange(n) == i, level, 1)) for i in range(min(n, 2))]
    relying = sl.Box(np.where(np.arange(n) < 2, level - 0.05, 0), np.ones(n))
    B, C = rng.uniform(-0.5, 0.5, (n, 1)), (np.eye(n) - A) @ rng.uniform(0.2, 0.9, n)
    eps_w = rng.uniform(0.002, 0.05, n)
    return cs.Model(A, B, C, eps_w, 0.04, feasible_sets={0: sl.union(*manual), 1: relying})


def true_rows(rng, model, count):
    """Yield the state, inputs, reliance and report, with noise that is often at its bounds."""
    n = len(model.C)
    x, u = rng.random(n), np.zeros(1)
    for k in range(count):
        u = 1 - u if rng.random() < 0.2 else u
        reliance = rng.choice([q for q in (0, 1) if x in model.feasible_sets[q]])
        report = np.clip(x + model.eps_v * np.clip(rng.normal(size=n), -1, 1), 0, 1)
        if k:
            report[rng.random(n) < (0.3 if k % 7 == 0 else 1)] = np.nan
        yield x, u, reliance, report
        noise = model.eps_w * np.clip(2 * rng.normal(size=n), -1, 1)
        x = np.clip(model.A @ x + model.B @ u + model.C + noise, 0, 1)


def start(model, rows, **options):
    _, u, reliance, report = next(rows)
    return cs.Estimator(model, cs.Recording([u], [reliance], [report]), retrain=False, **options)


def check_holds_the_truth(rng, model, steps):
    rows = true_rows(rng, model, steps)
    estimator = start(model, rows)
    for x, *row in rows:
        estimate = estimator.step(*row)
        assert x in estimate.set
        assert (estimate.lower - 1e-12 <= x).all()
        assert (x <= estimate.upper + 1e-12).all()
        assert not estimate.conflict
        assert estimate.consistent is not False


@given(rngs, st.integers(1, 4))
def test_the_true_state_never_leaves_the_estimate(rng, n):
    check_holds_the_truth(rng, known_model(rng, n, coupled=False), 60)


@settings(max_examples=repeated(4, 100))
@given(rngs, st.integers(2, 3))
def test_nor_does_it_with_coupled_states(rng, n):
    check_holds_the_truth(rng, known_model(rng, n, coupled=True), 25)


def literal_bounds(model, rows, window):
    """Algorithm 2 on lists of intervals, with the whole window recomputed at every step."""

    def advance(box, u):
        moved = np.diag(model.A) * box + model.B @ u + model.C + [-model.eps_w, model.eps_w]
        return np.clip(moved, 0, 1)

    def meet(first, second):
        pairs = (
            np.array([np.fmax(a[0], b[0]), np.fmin(a[1], b[1])]) for a in first for b in second
        )
        return list({p.tobytes(): p for p in pairs if (p[0] <= p[1]).all()}.values())

    def hull(boxes):
        return np.array([np.min(boxes, axis=(0, 1)), np.max(boxes, axis=(0, 1))])

    feasible = {
        q: [np.array([leaf.lower, leaf.upper]) for leaf in model.feasible_sets[q].leaves()]
        for q in (0, 1)
    }
    cells = [np.clip([y - model.eps_v, y + model.eps_v], 0, 1) for _, _, y in rows]
    boxes = [cells[0]]
    for k in range(1, len(rows)):
        predicted = hull([advance(box, rows[k - 1][0]) for box in boxes])
        boxes = [predicted]
        for j in range(max(k - window, 0), k + 1):
            past = feasible[rows[j][1]]
            for i in range(j, k):
                past = [advance(box, rows[i][0]) for box in past]
            boxes = meet(boxes, past)
        boxes = boxes or [hull([predicted, *feasible[rows[k][1]]])]
        boxes = meet(boxes, [cells[k]]) or [cells[k]]
        yield hull(boxes)


@given(rngs, st.integers(1, 3), st.sampled_from([0, 3, 10]))
def test_the_lazy_window_equals_the_literal_algorithm_through_conflicts(rng, n, window):
    model = known_model(rng, n, coupled=False)
    rows = []
    for k, (x, u, reliance, _) in enumerate(true_rows(rng, model, 40)):
        report = np.clip(x + rng.normal(0, 0.1, n), 0, 1) if k % 9 == 0 else np.full(n, np.nan)
        rows.append((u, reliance ^ (rng.random() < 0.1), report))
    estimator = start(model, iter([(None, *rows[0])]), window=window)
    for row, expected in zip(rows[1:], literal_bounds(model, rows, window), strict=True):
        estimate = estimator.step(*row)
        np.testing.assert_allclose([estimate.lower, estimate.upper], expected, atol=1e-12)


def test_a_diagonal_model_never_calls_the_solver(monkeypatch):
    monkeypatch.setattr("setlib._solver.search.Search.__init__", None)
    evaluation = cs.evaluate(cs.simulate(3, seed=5, steps=330).recordings, train_reports=4)
    assert len(evaluation.people) == 3


def test_the_general_path_gives_the_same_bounds():
    rng = np.random.default_rng(3)
    model = known_model(rng, 2, coupled=False)
    rows = list(true_rows(rng, model, 9))
    fast, general = start(model, iter(rows)), start(model, iter(rows))
    for _, *row in rows[1:]:
        expected = fast.step(*row)
        with sl.limits(structure=False):
            found = general.step(*row)
        np.testing.assert_allclose(
            [found.lower, found.upper], [expected.lower, expected.upper], atol=1e-7
        )


@given(rngs)
def test_feasible_sets_given_as_general_matrices_give_the_same_bounds(rng):
    model = known_model(rng, 2, coupled=False)
    matrices = {value: states.to_hybrid() for value, states in model.feasible_sets.items()}
    rows = list(true_rows(rng, model, 15))
    fast = start(model, iter(rows))
    general = start(
        cs.Model(model.A, model.B, model.C, model.eps_w, model.eps_v, matrices), iter(rows)
    )
    for _, *row in rows[1:]:
        expected, found = fast.step(*row), general.step(*row)
        np.testing.assert_allclose(
            [found.lower, found.upper], [expected.lower, expected.upper], atol=1e-9
        )


def test_the_input_of_a_row_drives_the_move_to_the_next():
    model = cs.Model([[0]], [[0.5]], [0.1], 0, 0)
    estimator = cs.Estimator(model, cs.Recording([1], [1], [0.3]))
    assert estimator.step([0], 1).lower == pytest.approx([0.6])
    assert estimator.step([1], 1).lower == pytest.approx([0.1])


def test_a_report_that_contradicts_an_unselected_state_resets_only_that_state():
    model = cs.Model(np.eye(2), None, [0, 0], 0, 0.1, subspace=[0])
    estimator = cs.Estimator(model, cs.Recording(None, [1], [[0.5, 0.5]]))
    estimate = estimator.step(None, 1, [0.6, 0.9])
    assert estimate.consistent
    assert not estimate.retrained
    np.testing.assert_allclose([estimate.lower, estimate.upper], [[0.5, 0.8], [0.6, 1]])


def test_a_conflict_widens_the_set_and_retrains_at_the_next_report():
    model = cs.Model([[1]], None, [0], 0, 0.05, {0: sl.Box([0], [0.3]), 1: sl.Box([0.3], [1])})
    estimator = cs.Estimator(model, cs.Recording(None, [1], [0.8]))
    estimate = estimator.step(None, 0)
    assert estimate.conflict
    assert estimator.model is model
    assert (estimate.lower[0], estimate.upper[0]) == pytest.approx((0, 0.85))
    estimate = estimator.step(None, 0, [0.2])
    assert estimate.retrained
    assert estimator.model is not model
    assert (estimate.lower[0], estimate.upper[0]) == pytest.approx((0.15, 0.25))


def test_a_tree_is_learnt_when_reliance_first_changes():
    reports = np.full((13, 2), np.nan)
    reports[::4] = [[0.9, 0.5], [0.8, 0.5], [0.7, 0.5], [0.6, 0.5]]
    history = cs.Recording(None, np.ones(13), reports)
    estimator = cs.Estimator(cs.identify(history), history)
    assert estimator.model.subspace == (0, 1)
    assert any("never changed" in note for note in estimator.model.notes)
    for report in (None, None, None, [0.5, 0.5]):
        estimate = estimator.step(None, 0, report)
    assert estimate.retrained
    assert estimator.model.subspace == (0,)


def test_a_partial_last_report_takes_the_other_states_from_the_history():
    model = cs.Model(np.eye(2), None, [0, 0], 0.01, 0.05)
    history = cs.Recording(None, [1, 1, 1], [[0.5, 0.2], [np.nan] * 2, [0.6, np.nan]])
    estimate = cs.Estimator(model, history).estimate
    np.testing.assert_allclose([estimate.lower, estimate.upper], [[0.55, 0.13], [0.65, 0.27]])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (([1, 2], 1), "inputs has shape"),
        (([np.nan], 1), "finite"),
        (([1], 2), "reliance must be 0 or 1"),
        (([1], 1, [55]), r"report\[0\] is 55"),
    ],
)
def test_a_refused_row_changes_nothing(row, message):
    estimator = cs.Estimator(cs.Model([[0]], [[1]], [0], 0, 0), cs.Recording([0.3], [1], [0.5]))
    with pytest.raises(ValueError, match=message):
        estimator.step(*row)
    assert estimator.step([0], 1).lower == pytest.approx([0.3])
    assert len(estimator.history) == 2
