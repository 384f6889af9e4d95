"""The stream, and its checkpoint."""

import io
import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import cogstate as cs
from cogstate._live.session import Session
from cogstate._live.stream import serve
from cogstate._report.results import study_table
from tests import STORED, repeated
from tests.cogstate.conftest import COMMAND, READING


@pytest.fixture(scope="module")
def study():
    return cs.simulate(3, seed=51, steps=360).recordings


def requests(person, start):
    for k in range(start, len(person)):
        ratings = dict(zip(person.state_names, 100 * person.reports[k], strict=True))
        request = {
            "step": int(k - start + 1),
            "inputs": {"complexity": person.inputs[k, 0]},
            "reliance": int(person.reliance[k]),
            "report": {
                name: round(value) for name, value in ratings.items() if not np.isnan(value)
            },
            "future_inputs": person.inputs[k + 1 : k + 6].tolist(),
        }
        yield json.dumps(request).encode() + b"\n"


@pytest.fixture(scope="module")
def live(study, tmp_path_factory, command):
    """A model file, the lines that follow its training, and the answers to them."""
    path, person = tmp_path_factory.mktemp("live") / "model.json", study["sim01"]
    history = person[: person.report_rows[3] + 1]
    cs.save(cs.Estimator(cs.identify(history), history), path)
    lines = list(requests(person, len(history)))
    return path, lines, command("stream", path, lines=b"".join(lines)).splitlines()


def test_a_version_1_checkpoint_resumes(tmp_path, command):
    journal = (STORED / "checkpoint-1.jsonl").read_text()
    (tmp_path / "checkpoint").write_text(journal)
    last = json.loads(journal.splitlines()[-1])
    lines = "\n".join(json.dumps(last["request"] | {"step": step}) for step in (2, 3)).encode()
    answers = command(
        "stream", STORED / "estimator-1.json", "--checkpoint", tmp_path / "checkpoint", lines=lines
    )
    repeated, new = map(json.loads, answers.splitlines())
    assert (repeated, new["step"]) == (last["answer"], 3)


@pytest.mark.parametrize("method", ["conformant", "calibrated"])
def test_stream_and_batch_agree(study, tmp_path, command, method):
    (tmp_path / "study.csv").write_text(study_table(study))
    options = [tmp_path / "study.csv", *READING, "--train-reports", 4, "--method", method]
    command("evaluate", *options, "--horizons", 5, "--out", tmp_path)
    command("identify", *options, "--participant", "sim02", "--out", tmp_path / "model.json")
    lines = b"".join(requests(study["sim02"], study["sim02"].report_rows[3] + 1))
    answers = [
        *map(
            json.loads,
            command("stream", tmp_path / "model.json", "--horizons", 5, lines=lines).splitlines(),
        )
    ]
    exact = {"lower": float, "upper": float}
    estimates = pd.read_csv(tmp_path / "estimates.csv", converters=exact).query(
        "participant == 'sim02'"
    )
    for end in ("lower", "upper"):
        assert [value for answer in answers for value in answer[end].values()] == estimates[
            end
        ].tolist()
    chances = pd.read_csv(tmp_path / "predictions.csv").query(
        "participant == 'sim02' and method == 'set'"
    )
    np.testing.assert_allclose(
        [answer["forecast"]["5"] for answer in answers[:-5]], chances.probability[1:], atol=1e-11
    )


def test_a_new_person_streams_from_a_prior(study, prior, tmp_path, command):
    cs.save(prior, tmp_path / "prior.json")
    lines = [b'{"inputs": [0], "reliance": 1}\n', *requests(study["sim03"][:70], 0)]
    refusal, *answers = map(
        json.loads, command("stream", tmp_path / "prior.json", lines=b"".join(lines)).splitlines()
    )
    assert "needs a report" in refusal["error"]
    batch = cs.evaluate(
        {"new": study["sim03"][:70]}, train_reports=1, method="calibrated", prior=prior
    )
    assert [[*answer["upper"].values()] for answer in answers] == batch.people["new"].upper.tolist()


BAD_LINES = [
    b"not json",
    b"\xff\xfe",
    b"[1]",
    b"[" * 100_000,
    b" " * 3_000_000 + b"{}",
    b'{"inputs": [0], "reliance": 2}',
    b'{"inputs": [0], "reliance": 1, "reliance": 0}',
    b'{"inputs": [NaN], "reliance": 1}',
    b'{"inputs": ["1"], "reliance": 1}',
    b'{"inputs": {"other": 0}, "reliance": 1}',
    b'{"inputs": [0], "reliance": 1, "reprot": {"trust": 50}}',
    b'{"inputs": [0], "reliance": 1, "report": {"trust": 0.55}}',
    b'{"inputs": [0], "reliance": 1, "future_inputs": [[0], [0, 1]]}',
    b'{"inputs": [0], "reliance": 1, "step": 99}',
]


def test_a_bad_line_gets_an_error_line_and_changes_nothing(live, command):
    path, lines, answers = live
    mixed = b"".join(bad + b"\n" + good for bad, good in zip(BAD_LINES, lines, strict=False))
    replies = command("stream", path, lines=mixed).splitlines()
    assert [list(json.loads(reply)) for reply in replies[::2]] == [["error"]] * len(BAD_LINES)
    assert replies[1::2] == answers[: len(BAD_LINES)]


def served(path, lines, checkpoint):
    sink = io.StringIO()
    session = Session(path, [15, 30, 45, 60], None)
    serve(session, io.BytesIO(b"".join(lines)), sink, checkpoint, lambda _text: None)
    return sink.getvalue().splitlines()


def nested_values():
    """Values at every depth near the one where the parser still copes but printing does not."""
    limit = sys.getrecursionlimit()
    for depth in (3, 31, 32, 33, *range(limit - 120, limit + 5), 10 * limit):
        yield "[" * depth + "0" + "]" * depth
        yield '{"trust":' * depth + "0" + "}" * depth


@pytest.mark.parametrize("journal", [False, True])
@pytest.mark.parametrize(
    "key", ["step", "time", "inputs", "reliance", "report", "signals", "future_inputs", "other"]
)
def test_a_line_nested_to_any_depth_gets_an_error_line(live, tmp_path, key, journal):
    path, lines, answers = live
    checkpoint = tmp_path / "state" if journal else None
    deep = [
        json.dumps(json.loads(line) | {key: "HERE"}).replace('"HERE"', value).encode() + b"\n"
        for line in lines[:2]
        for value in nested_values()
    ]
    for _ in range(1 + journal):  # The second time resumes.
        first, *errors, second = served(path, [lines[0], *deep, lines[1]], checkpoint)
        assert [first, second] == answers[:2]
        assert [list(json.loads(error)) for error in errors] == [["error"]] * len(deep)


@pytest.mark.parametrize("depth", [40, 900, 100_000])
@pytest.mark.parametrize(("number", "key"), [(1, "version"), (2, "reliance"), (2, "conflict")])
def test_a_deeply_nested_checkpoint_is_an_error_with_its_line(live, tmp_path, depth, number, key):
    path, lines, _ = live
    checkpoint = tmp_path / "state"
    served(path, lines[:1], checkpoint)
    deep = f'"{key}": ' + "[" * depth + "]" * depth
    checkpoint.write_text(re.sub(rf'"{key}": \w+', deep, checkpoint.read_text()))
    with pytest.raises(ValueError, match=f"line {number}: cannot resume: .* nested"):
        served(path, lines[:1], checkpoint)


def test_a_stream_that_is_killed_and_resumed_gives_the_same_output(live, tmp_path, command):
    path, lines, answers = live
    arguments, received = ["stream", str(path), "--checkpoint", str(tmp_path / "state")], []
    for stop in repeated([90], [3, 90, 150]):
        with subprocess.Popen(
            [*COMMAND, *arguments], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
        ) as process:
            for line in lines[len(received) : stop]:
                process.stdin.write(line)
                received.append(process.stdout.readline().decode().strip())
            # These are in flight at the kill: each may be taken, half stored, or lost.
            process.stdin.write(b"".join(lines[stop : stop + 20]))
            process.stdout.readline()
            process.kill()
        with (tmp_path / "state").open("ab") as journal:
            journal.write(b'{"request": {"inp')
    received += command(*arguments, lines=b"".join(lines[len(received) :])).splitlines()
    assert received == answers
    assert "other options" in command(*arguments, "--horizons", 2, lines=b"", succeeds=False)
