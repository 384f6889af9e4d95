"""Scores, forecasts and baselines, and that nothing looks ahead."""

import numpy as np
import pytest

import cogstate as cs
import setlib as sl
from cogstate._evaluation.particles import ParticleFilter
from cogstate._report.words import against_baselines

NAN = np.nan


@pytest.fixture(scope="module")
def study():
    return cs.simulate(3, seed=11, steps=420).recordings


@pytest.fixture(scope="module")
def evaluation(study):
    return cs.evaluate(study, train_reports=4, horizons=[1, 20])


def scrambled_after(recording, row):
    """The same person up to `row`, with other reports and reliance after it."""
    later = np.arange(len(recording)) > row
    return recording.replace(
        reliance=np.where(later, 1 - recording.reliance, recording.reliance),
        reports=np.where(later[:, None], 1 - recording.reports, recording.reports),
    )


def check_same_up_to(row, first, second):
    for name in ("lower", "upper", "prior_lower", "prior_upper"):
        np.testing.assert_array_equal(
            getattr(first, name)[: row + 1], getattr(second, name)[: row + 1]
        )
    for (method, horizon), chances in first.forecasts.items():
        known = row + horizon + 1
        np.testing.assert_array_equal(chances[:known], second.forecasts[method, horizon][:known])
    assert not np.array_equal(first.lower, second.lower)


@pytest.mark.parametrize("row", [180, 300])
def test_nothing_depends_on_later_reports_or_reliance(study, evaluation, row):
    changed = {name: scrambled_after(one, row) for name, one in study.items()}
    other = cs.evaluate(changed, train_reports=4, horizons=[1, 20])
    for name in study:
        check_same_up_to(row, evaluation.people[name], other.people[name])


def test_the_batch_equals_stepping_by_hand_and_scores_follow_their_definitions(study, evaluation):
    person, result = study["sim02"], evaluation.people["sim02"]
    history = person[: result.start + 1]
    estimator = cs.Estimator(cs.identify(history), history)
    verdicts = []
    for k in range(result.start + 1, len(person)):
        subspace = list(estimator.model.subspace)
        estimate = estimator.step(person.inputs[k], person.reliance[k], person.reports[k])
        assert estimate.upper.tolist() == result.upper[k].tolist()
        if k in person.report_rows:
            y = person.reports[k]
            meets = (y + 0.025 >= estimate.prior_lower) & (y - 0.025 <= estimate.prior_upper)
            verdicts.append(meets[subspace].all())
        if k + 20 < len(person):
            ahead = estimator.predict_reliance(person.inputs[k + 1 : k + 21])
            assert ahead[0] == pytest.approx(result.forecasts["set", 1][k + 1])
            assert ahead[-1] == pytest.approx(result.forecasts["set", 20][k + 20])
    scores = evaluation.summary["participants"]["sim02"]
    assert scores["consistency"] == pytest.approx(np.mean(verdicts))
    chances = result.forecasts["set", 20].round(12)
    yes, no = (chances[(person.reliance == q) & ~np.isnan(chances)] for q in (1, 0))
    wins = (yes[:, None] > no).mean() + (yes[:, None] == no).mean() / 2
    assert scores["auc"]["set"]["20"] == pytest.approx(wins)


def test_people_who_cannot_be_analysed_are_listed_and_one_class_has_no_auc(study):
    always = study["sim01"].replace(reliance=np.ones(420))
    people = {"short": always[:60], "ends": always[: always.report_rows[3] + 1], "always": always}
    summary = cs.evaluate(people, train_reports=4, horizons=[5, 999]).summary
    assert "needs 4 reports" in summary["skipped"]["short"]
    assert "no row is left" in summary["skipped"]["ends"]
    assert summary["participants"]["always"]["auc"]["set"] == {"5": None, "999": None}
    assert summary["study"]["auc"]["set"]["5"]["mean"] is None


def threshold_model(eps_w, eps_v):
    low, high = sl.Box([0, 0], [0.5, 1]), sl.Box([0.5, 0], [1, 1])
    regions = [cs.Region(low, 0.0), cs.Region(high, 1.0)]
    return cs.Model(np.eye(2), [[1], [0]], [0, 0], eps_w, eps_v, regions=regions, subspace=[0])


def test_a_forecast_is_a_ratio_of_volumes_even_when_the_box_is_flat():
    history = cs.Recording([0.0], [1], [[0.5, 0.3]])
    wide = cs.Estimator(threshold_model(0, [0.25, 0]), history)
    assert wide.predict_reliance([0.125, 9, 0]) == pytest.approx([0.5, 0.75, 1])
    flat = cs.Estimator(threshold_model(0, 0), history)
    assert flat.predict_reliance([0.125, -9, 0]) == pytest.approx([0.5, 1, 0])


def test_without_a_tree_a_forecast_weighs_the_feasible_sets():
    model = cs.Model([[1]], None, [0], 0, 0.2, {0: sl.Box([0], [0.4]), 1: sl.Box([0.4], [1])})
    assert cs.Estimator(model, cs.Recording(None, [1], [0.5])).predict_reliance(2) == pytest.approx(
        [0.75] * 2
    )


def test_the_particle_filter_matches_the_kalman_filter_and_the_normal_tail():
    flat_tree = [cs.Region(sl.Box([0], [1]), 0.5)]
    model = cs.Model([[0.9]], None, [0.05], 0.02, 0.04, regions=flat_tree)
    particles = ParticleFilter(model, np.array([0.5]), count=40_000)
    mean, variance = 0.5, 0.04**2
    for y in (0.55, NAN, 0.6, 0.62):
        particles.step(np.zeros(0), 1, np.array([y]))
        mean, variance = 0.9 * mean + 0.05, 0.81 * variance + 0.02**2
        if not np.isnan(y):
            gain = variance / (variance + 0.04**2)
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance
    assert particles.mean() == pytest.approx([mean], abs=0.002)
    particles = ParticleFilter(threshold_model(0.03, 0.04), np.array([0.55, 0.5]), count=40_000)
    assert particles.forecast(np.zeros((1, 1)), [1]) == pytest.approx([0.8413], abs=0.01)


def test_vanishing_weights_are_counted_and_survived():
    particles = ParticleFilter(threshold_model(0.001, 0.001), np.array([0.9, 0.5]))
    particles.step(np.zeros(1), 0, np.array([0.1, 0.1]))
    assert particles.collapses == 1
    assert np.isfinite(particles.mean()).all()


def test_a_simulated_driver_depends_on_the_seed_and_number_alone():
    (few, truth), (many, _), (other, _) = cs.simulate(1, 4), cs.simulate(3, 4), cs.simulate(1, 5)
    np.testing.assert_array_equal(few["sim01"].reports, many["sim01"].reports)
    assert not np.array_equal(few["sim01"].inputs, other["sim01"].inputs)
    assert np.nanmax(np.abs(few["sim01"].reports - truth["sim01"])) <= 0.035


def test_consistency_stands_beside_the_width_of_the_same_sets():
    erratic = cs.Recording(None, [1] * 4, [0.1, 0.9, 0.2, 0.8], 0.01)
    evaluation = cs.evaluate({"a": erratic}, train_reports=2, horizons=[1], method="calibrated")
    study = evaluation.summary["study"]
    assert (study["consistency"], study["prior_width"], study["interval_score"]) == (1, 1, 1)
    assert study["width"] < 0.1
    assert "do not beat the baseline" in against_baselines(evaluation)[0]


def test_the_baselines_follow_their_definitions_on_other_people():
    steady = cs.Recording(None, [1] * 30, [0.5, 0.6] * 15, 0.1)
    person = cs.Recording(None, [1, 0, 1, 1], [0.5, 0.5, 0.5, 0.8], 0.1)
    summary = cs.evaluate({"a": person, "b": steady}, train_reports=2, horizons=[1]).summary
    own = summary["participants"]["a"]
    expected = {"coverage": 0.5, "prior_width": 0.2, "interval_score": 0.2 + 40 * 0.2 / 2}
    assert own["baseline"] == pytest.approx(expected)
    assert own["brier"]["running_rate"]["1"] == pytest.approx((0.5**2 + 0.4**2) / 2)
