"""Stored models, priors and estimator states."""

import json
import re

import numpy as np
import pytest

import cogstate as cs
from tests import STORED


@pytest.mark.parametrize("method", ["conformant", "calibrated"])
@pytest.mark.parametrize("signals", [False, True])
def test_a_saved_estimator_goes_on_exactly_as_the_original(tmp_path, method, signals):
    people = cs.simulate(5, seed=52, steps=290, signals=signals, violations=("stray",)).recordings
    person = people.pop("sim01")
    history = person[: person.report_rows[4] + 1]
    prior = cs.fit_prior(people) if method == "calibrated" else None
    original = copy = cs.Estimator(cs.identify(history, method, prior=prior, coverage=0.8), history)
    for k in range(len(history), len(person)):
        if k % 7 == 0 or copy is original:
            cs.save(copy, tmp_path / "state.json")
            copy = cs.load(tmp_path / "state.json")
        row = (person.inputs[k], person.reliance[k], person.reports[k], person.signals[k])
        expected, found = original.step(*row), copy.step(*row)
        np.testing.assert_allclose(
            [found.lower, found.upper],
            [expected.lower, expected.upper],
            rtol=0,
            atol=1e-12 * signals,
        )
        assert (found.conflict, found.retrained) == (expected.conflict, expected.retrained)
        np.testing.assert_allclose(
            copy.predict_reliance([1, 1]), original.predict_reliance([1, 1]), atol=1e-10
        )


@pytest.mark.parametrize("kind", ["model", "prior", "estimator"])
def test_version_1_opens_whole(tmp_path, kind):
    cs.save(cs.load(STORED / f"{kind}-1.json"), tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(
        (STORED / f"{kind}-1.json").read_text()
    )


@pytest.mark.parametrize("damage", ["remove", "text", [[1], [2, 3]]])
def test_a_damaged_model_file_is_an_error_that_names_it(tmp_path, damage):
    whole = json.loads((STORED / "model-1.json").read_text())
    for key in whole:
        document = {name: value for name, value in whole.items() if name != key}
        (tmp_path / "bad.json").write_text(
            json.dumps(document if damage == "remove" else document | {key: damage})
        )
        with pytest.raises(ValueError, match=r"bad\.json: "):
            cs.load(tmp_path / "bad.json")


@pytest.mark.parametrize("key", ["retrain", "retraining_due", "promised", "conflict", "consistent"])
def test_a_quoted_false_is_not_read_as_true(tmp_path, key):
    whole = (STORED / "estimator-1.json").read_text()
    (tmp_path / "bad.json").write_text(re.sub(rf'"{key}": \w+', f'"{key}": "false"', whole))
    with pytest.raises(ValueError, match=f"{key} must be true or false"):
        cs.load(tmp_path / "bad.json")


def test_a_field_given_twice_is_refused(tmp_path):
    whole = (STORED / "model-1.json").read_text()
    (tmp_path / "bad.json").write_text(whole.replace("{", '{"eps_w": [0.1, 0.1, 0.1],', 1))
    with pytest.raises(ValueError, match="'eps_w' is given twice"):
        cs.load(tmp_path / "bad.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_model_file_saved_again_on_windows_reads_the_same(tmp_path, encoding):
    whole = (STORED / "model-1.json").read_text()
    (tmp_path / "model.json").write_text(whole, encoding=encoding, newline="\r\n")
    cs.save(cs.load(tmp_path / "model.json"), tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(whole)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"habit"', '"other"', "the field 'calibration.leaning.habit' is missing"),
        (
            '"probability": ',
            '"probability": "high", "was": ',
            r"regions\[0\].probability must be a number, not text",
        ),
        ('"period": ', '"period": 0, "was": ', "prior.period must be a number > 0"),
    ],
)
def test_a_damaged_field_is_named_with_its_path(tmp_path, old, new, message):
    whole = (STORED / "estimator-1.json").read_text()
    (tmp_path / "bad.json").write_text(whole.replace(old, new))
    with pytest.raises(ValueError, match=message):
        cs.load(tmp_path / "bad.json")
