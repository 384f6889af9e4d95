"""Studies in the shapes that labs publish, each read by its flag."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import cogstate as cs

NAN = np.nan
TRIALS = """id,block,trial,rely,hint,trust
a,9,1,1,0.5,80
a,9,2,0,0,70
a,10,1,0,1,40
a,10,2,1,1,45
"""
NAMES = {"participant_column": "id", "reliance_column": "rely"}


@pytest.fixture
def read(tmp_path):
    def run(text, **options):
        (tmp_path / "study.csv").write_text(text)
        return cs.read_study(tmp_path / "study.csv", ["trust"], **(NAMES | options))["a"]

    return run


def shuffled(text):
    header, *rows = text.splitlines()
    return "\n".join([header, *rows[::-1]])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (shuffled(TRIALS), {"time_column": ["block", "trial"]}),
        (shuffled(TRIALS), {"time_column": "block,trial"}),
        (TRIALS.replace(",9,", ",warm,").replace(",10,", ",test,"), {"time_column": "block,trial"}),
        (TRIALS, {"row_order": True}),
        ('id,"t, s",rely,trust\na,0,1,80\na,1,0,70\na,2,0,40\na,3,1,45', {"time_column": "t, s"}),
    ],
)
def test_rows_are_put_in_order(read, text, options):
    person = read(text, **options)
    assert person.reports.ravel().tolist() == [0.8, 0.7, 0.4, 0.45]
    assert (person.times.tolist(), person.reliance.tolist()) == ([0, 1, 2, 3], [1, 0, 0, 1])


@pytest.mark.parametrize(
    ("options", "flag"),
    [
        ({"time_column": "trial"}, "--time-column block,trial"),
        ({}, "--row-order"),
        ({"row_order": True, "reliance_column": "reliance"}, "--no-reliance"),
        ({"row_order": True, "scale": (0, 100, 10)}, "0:4:1/6"),
        ({"row_order": True, "rated_per": "block"}, "row 3, .*in the same block.*--rated-per"),
        ({"row_order": True, "period": 1}, "--period needs one column of times"),
    ],
)
def test_a_refusal_names_the_flag_and_never_advises_deleting(read, options, flag):
    with pytest.raises(cs.StudyError, match=flag) as caught:
        read(TRIALS, **options)
    assert not any(word in str(caught.value) for word in ("keep one", "delete", "remove", "empty"))


def test_ratings_after_the_trial_equal_a_file_that_was_shifted_by_hand(read):
    by_hand = "id,time,rely,hint,trust\na,1,0,0,80\na,2,0,1,70\na,3,1,1,40\na,4,,,45"
    shifted, expected = (
        read(text, cues=["hint"], **options)
        for text, options in ((TRIALS, {"row_order": True, "ratings_after": True}), (by_hand, {}))
    )
    for name in ("times", "inputs", "reports"):
        np.testing.assert_array_equal(getattr(shifted, name), getattr(expected, name))
    np.testing.assert_array_equal([shifted.reliance, expected.reliance], [[0, 0, 1, NAN]] * 2)
    assert shifted.input_names == shifted.cue_names == ("hint",)


def test_a_score_copied_over_its_block_counts_once_or_is_warned_of(read):
    rows = (f"a,{k // 5},1,{[50, 50, 20][k // 5]}" for k in range(15))
    text = "\n".join(["id,block,rely,trust", *rows])
    once = read(text, row_order=True, rated_per="block")
    assert once.times[once.report_rows].tolist() == [4, 9, 14]
    assert once.reports[once.report_rows, 0].tolist() == [0.5, 0.5, 0.2]
    assert "--rated-per" in read(text, row_order=True).notes[0]
    assert "--rated-per" not in "".join(once.notes + read(TRIALS, row_order=True).notes)


@pytest.mark.parametrize("step", [1 / 6, "1/6"])
def test_the_mean_of_six_items_may_be_rounded(read, step):
    text = "id,trust\n" + "\n".join(f"a,{k / 6:.2f}" for k in range(25))
    person = read(text, row_order=True, no_reliance=True, scale=(0, 4, step))
    assert person.reports.ravel().tolist() == [k / 24 for k in range(25)]
    assert not person.has_reliance


def test_a_pattern_names_people_by_what_the_star_matched(tmp_path):
    for name in ("u_10", "u_2", "u_3"):
        (tmp_path / "[x]" / name).mkdir(parents=True)
        (tmp_path / "[x]" / name / "Other.csv").write_text("x\n1")
    for name in ("u_10", "u_2"):
        (tmp_path / "[x]" / name / "Seen.csv").write_text("time,reliance,trust\n0,1,50")
    study = cs.read_study(tmp_path / "[x]" / "*" / "Seen.csv", ["trust"])
    assert list(study) == ["u_2", "u_10"]
    assert "u_3" in study["u_2"].notes[0]
    with pytest.raises(cs.StudyError, match=r"pattern as STUDY.*\*/Other.csv"):
        cs.read_study(tmp_path / "[x]", ["trust"])


@pytest.mark.parametrize("method", ["conformant", "calibrated"])
def test_without_reliance_everything_works_but_forecasts(tmp_path, command, method):
    rng = np.random.default_rng(0)
    diary = pd.DataFrame(
        {"participant": np.repeat(list("abc"), 12), "mood": rng.integers(3, 7, 36)}
    )
    diary.to_csv(tmp_path / "diary.csv", sep=";")
    options = [tmp_path / "diary.csv", "--states", "mood", "--scale", "0:10:1", "--row-order"]
    options += ["--no-reliance", "--train-reports", 4, "--method", method]
    assert "Brier" not in command("evaluate", *options, "--out", tmp_path)
    assert 'id="forecasts"' not in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert pd.read_csv(tmp_path / "predictions.csv").empty

    command("identify", *options, "--participant", "b", "--out", tmp_path / "model.json")
    lines = "\n\n".join(
        json.dumps({"step": float(k), "report": [rating]})
        for k, rating in enumerate(diary.mood[16:24], 1)
    )
    printed = command("stream", tmp_path / "model.json", lines=lines.encode())
    answers = pd.read_json(io.StringIO(printed), lines=True, precise_float=True)
    assert "forecast" not in answers
    batch = pd.read_csv(tmp_path / "estimates.csv").query("participant == 'b'")
    assert [one["mood"] for one in answers.upper] == pytest.approx(batch.upper.tolist())

    command("evaluate", *options, "--no-report", "--out", tmp_path)
    assert not (tmp_path / "report.html").exists()
