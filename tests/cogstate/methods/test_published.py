"""Algorithm 1 against plain loops and a general optimiser."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

import cogstate as cs


def residuals(parameters, history, state):
    a, *b, c = parameters
    x, found = np.nan, []
    for y, u in zip(history.reports[:, state], history.inputs, strict=True):
        if not np.isnan(y):
            found.append(x - y)
            x = y
        x = np.clip(a * x + u @ b + c, 0, 1)
    return np.array(found[1:])


def error(model, history, state):
    parameters = (model.A[state, state], *model.B[state], model.C[state])
    return (residuals(parameters, history, state) ** 2).sum()


def tube(model, history, eps_w):
    """Yield each row's predicted interval and its report's interval."""
    sides = np.array([[-1], [1]])
    box = np.clip(history.reports[0] + sides * model.eps_v, 0, 1)
    for y, u in zip(history.reports, history.inputs, strict=True):
        cell = np.clip(y + sides * model.eps_v, 0, 1)
        yield box, cell
        box = np.where(np.isnan(cell), box, cell)
        box = np.clip(np.diag(model.A) * box + model.B @ u + model.C + sides * eps_w, 0, 1)


def conforms(model, history, eps_w):
    outside = [(cell[0] < box[0]) | (cell[1] > box[1]) for box, cell in tube(model, history, eps_w)]
    return ~np.any(outside, axis=0)


@st.composite
def histories(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, m, count = draw(st.integers(1, 3)), draw(st.integers(0, 2)), draw(st.integers(2, 7))
    rows = np.cumsum([0, *rng.integers(1, 8, count - 1)])
    reports = np.full((rows[-1] + 1, n), np.nan)
    reports[rows] = rng.integers(0, 5, (count, n)) / 4
    reports[rows[1:-1], 0] = np.where(rng.random(count - 2) < 0.2, np.nan, reports[rows[1:-1], 0])
    inputs = rng.integers(0, 2, (len(reports), m)) * rng.choice([1, 50], m)
    return cs.Recording(inputs, rng.integers(0, 2, len(reports)), reports, 0.25)


@given(histories())
def test_every_training_report_conforms_and_a_smaller_bound_does_not(history):
    model = cs.identify(history)
    assert model.eps_v.tolist() == [0.125] * len(model.C)
    assert conforms(model, history, model.eps_w).all()
    assert not conforms(model, history, model.eps_w * (1 - 1e-6) - 1e-9)[model.eps_w > 0].any()


@given(histories())
def test_each_feasible_set_holds_the_tube_where_its_value_was_seen(history):
    model = cs.identify(history)
    assert len(model.regions) <= 3
    assert sum(region.box.volume() for region in model.regions) == pytest.approx(1)
    for (box, _), reliance in zip(tube(model, history, model.eps_w), history.reliance, strict=True):
        assert model.feasible_sets[reliance].contains(box).all()


@given(histories())
def test_no_start_of_a_general_optimiser_fits_better(history):
    m, rng = history.inputs.shape[1], np.random.default_rng(0)
    ours = error(cs.identify(history), history, 0)
    bounds = ([0] + [-np.inf] * (m + 1), [1 - 1e-9] + [np.inf] * (m + 1))
    for a in (0.1, 0.5, 0.8, 0.95):
        start = [a, *rng.normal(0, 0.001, m), (1 - a) / 2]
        found = least_squares(residuals, start, bounds=bounds, args=(history, 0), max_nfev=60)
        assert ours <= 2 * found.cost * (1 + 1e-6) + 1e-12


def test_a_saturating_model_is_recovered_from_exact_reports():
    inputs, states = (np.arange(120) // 15 % 2).astype(float), [0.5]
    for u in inputs[:-1]:
        states.append(np.clip(0.9 * states[-1] + 0.22 * u - 0.03, 0, 1))
    reports = np.where(np.arange(120) % 7 == 0, states, np.nan)
    assert {0, 1} <= set(states)
    model = cs.identify(cs.Recording(inputs, inputs, reports))
    assert [model.A[0, 0], model.B[0, 0], model.C[0]] == pytest.approx([0.9, 0.22, -0.03])


def test_equal_fits_are_chosen_by_the_documented_rule_and_noted():
    reports = np.r_[0.2, [np.nan] * 9, 0.6]
    model = cs.identify(cs.Recording(np.ones(11), np.arange(11) > 5, reports))
    assert model.A[0, 0] == pytest.approx(np.exp(-1 / 10))
    assert model.B[0, 0] == 0
    assert [word in " ".join(model.notes) for word in ("never varied", "fewer report")] == [
        True
    ] * 2


def test_the_tree_finds_the_state_that_drives_reliance():
    rng = np.random.default_rng(0)
    inputs = rng.random((80, 3))
    states = np.vstack(([0.5] * 3, inputs[:-1]))
    model = cs.identify(cs.Recording(inputs, states[:, 1] > 0.6, states))
    assert model.subspace == (1,)
    assert [region.probability for region in model.regions] == [0, 1]
    assert model.regions[0].box.upper[1] == pytest.approx(0.6, abs=0.03)


def test_a_state_with_one_report_is_left_unbounded():
    history = cs.Recording(None, [0, 1, 1], [[0.2, 0.5], [np.nan, np.nan], [0.4, np.nan]])
    estimate = cs.Estimator(cs.identify(history), history).step(None, 1)
    assert (estimate.lower[1], estimate.upper[1]) == (0, 1)
    with pytest.raises(ValueError, match="two reports"):
        cs.identify(history[:2])
