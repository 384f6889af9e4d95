"""Continuous signals, and the questions of an adaptive automation."""

import numpy as np
import pytest
from hypothesis import given

import cogstate as cs
import setlib as sl
from cogstate._evaluation.tables import true_coverage
from tests import repeated
from tests.cogstate.estimation.test_estimator import known_model, rngs, start, true_rows


@given(rngs)
def test_with_known_signals_the_truth_stays_in_a_set_of_bounded_size(rng):
    plain = known_model(rng, 3, coupled=rng.random() < 0.2)
    sensor = cs.Signals(rng.normal(size=(2, 3)), rng.normal(size=2), np.full(2, 0.02))
    model = cs.Model(
        plain.A, plain.B, plain.C, plain.eps_w, plain.eps_v, plain.feasible_sets, signals=sensor
    )
    rows = true_rows(rng, model, 30)
    estimator = start(model, rows)
    for x, *row in rows:
        z = sensor.H @ x + sensor.offset + 0.02 * np.clip(rng.normal(size=2), -1, 1)
        estimate = estimator.step(*row, signals=np.where(rng.random(2) < 0.2, np.nan, z))
        assert x in estimate.set
        assert not estimate.conflict
        assert not model.is_diagonal or all(leaf.G.shape[1] <= 10 for leaf in estimate.set.leaves())


def test_a_signal_cuts_obliquely_and_an_impossible_one_is_a_conflict():
    model = cs.Model(np.eye(2), None, [0, 0], 0, 0.25, signals=cs.Signals([[1, 1]], [2], [0.05]))
    estimator = cs.Estimator(model, cs.Recording(None, [1], [[0.5, 0.5]]), retrain=False)
    band = estimator.step(None, 1, signals=[3]).set
    assert band.volume() == pytest.approx(0.25 - 0.45**2)
    assert estimator.step(None, 1).set.volume() == pytest.approx(band.volume())
    assert estimator.step(None, 1, signals=[3.4]).conflict


def test_a_signal_is_identified_from_the_recording():
    rng = np.random.default_rng(0)
    inputs, states = rng.random((120, 2)), [np.array([0.5, 0.5])]
    for u in inputs[:-1]:
        states.append(0.8 * states[-1] + 0.2 * u)
    signal = np.array(states) @ [2, -1] + 7 + rng.uniform(-0.01, 0.01, 120)
    signal[30:45] = np.nan
    reports = np.where(np.arange(120)[:, None] % 10 == 0, states, np.nan)
    H, offset, bound = cs.identify(
        cs.Recording(inputs, inputs[:, 0] > 0.5, reports, 0, signals=signal)
    ).signals
    assert [*H[0], offset[0]] == pytest.approx([2, -1, 7], abs=0.05)
    assert bound[0] == pytest.approx(0.01, abs=0.003)


def test_signals_narrow_the_state_that_reliance_says_nothing_about():
    widths = []
    for signals in (False, True):
        study, truth = cs.simulate(repeated(2, 6), seed=41, steps=340, signals=signals)
        prior = cs.fit_prior(cs.simulate(12, seed=42, signals=signals).recordings)
        evaluation = cs.evaluate(
            study, train_reports=5, horizons=[], method="calibrated", prior=prior
        )
        assert true_coverage(evaluation, truth) >= 0.9
        widths.append(
            np.mean([(one.upper - one.lower)[220:, 2] for one in evaluation.people.values()])
        )
    assert widths[1] < 0.9 * widths[0]


@given(rngs)
def test_sure_verdicts_hold_for_every_trajectory(rng):
    model = known_model(rng, 2, coupled=rng.random() < 0.3)
    estimator = start(model, true_rows(rng, model, 1))
    plan, corner = rng.integers(0, 2, (4, 1)) * 0.3, rng.uniform(-0.5, 0.7, 2)
    region = sl.Box(corner, corner + rng.uniform(0.2, 1.2, 2))
    x = estimator.estimate.set.sample(40, rng)
    inside = [region.contains(x)]
    for u in np.vstack((estimator.history.inputs, plan)):
        x = np.clip(
            x @ model.A.T + model.B @ u + model.C + model.eps_w * rng.choice([-1, 1], x.shape), 0, 1
        )
        inside.append(region.contains(x))
    entered, stayed = np.any(inside[:-1], axis=0), np.all(inside[1:], axis=0)
    for verdict, outcomes in (
        (cs.will_enter(estimator, region, plan), entered),
        (cs.will_stay(estimator, region, [plan])[0], stayed),
    ):
        assert {"surely": outcomes.all(), "surely not": not outcomes.any(), "possibly": True}[
            verdict
        ]


def test_a_question_is_due_only_for_a_state_that_leaves_the_region_open():
    model = cs.Model(np.eye(2), None, [0, 0], 0.02, 0.025)
    estimator = cs.Estimator(model, cs.Recording(None, [1], [[0.5, 0.5]]))
    assert cs.next_question(estimator, 30, 0.1) == (2, (0, 1))
    assert cs.next_question(estimator, 30, 0.1, sl.Box([0, 0], [0.7, 1])) == (9, (0,))
    assert cs.next_question(estimator, 5, 0.1, sl.Box([0, 0], [0.1, 1])) is None
