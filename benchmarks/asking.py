"""Asking for self-reports on demand, against a fixed schedule with as many questions.

The automation wants to know at each step whether a simulated driver's trust is below the middle
of their own early range. It may ask for trust alone.
"""

from collections.abc import Callable

import numpy as np

import cogstate as cs
import setlib as sl
from benchmarks.problems import Array

_WIDTH = 0.16


def _drive(
    person: cs.Recording,
    truth: Array,
    prior: cs.Prior,
    asks: Callable[[cs.Estimator, sl.Box, int], bool],
) -> Array:
    """Return, for each row after training: asked, undecided, wrong, and the width of trust."""
    start = int(person.report_rows[4])
    history, level = person[: start + 1], float(np.median(truth[:start, 0]))
    estimator = cs.Estimator(cs.identify(history, "calibrated", prior=prior), history)
    low_trust, rows = sl.Box([0, 0, 0], [level, 1, 1]), []
    for k in range(start + 1, len(person)):
        asked = asks(estimator, low_trust, k - start)
        report = [round(truth[k, 0] * 20) / 20, np.nan, np.nan] if asked else None
        estimate = estimator.step(person.inputs[k], person.reliance[k], report)
        verdict = cs.will_enter(estimator, low_trust, [])
        wrong = verdict == ("surely not" if truth[k, 0] <= level else "surely")
        rows.append((asked, verdict == "possibly", wrong, estimate.upper[0] - estimate.lower[0]))
    return np.array(rows, float)


def _on_demand(estimator: cs.Estimator, region: sl.Box, _step: int) -> bool:
    return cs.next_question(estimator, [], _WIDTH, region) is not None


def _schedule(count: int, steps: int) -> Callable[[cs.Estimator, sl.Box, int], bool]:
    planned = set(np.linspace(0, steps + 1, count + 2)[1:-1].round().tolist())
    return lambda _estimator, _region, step: step in planned


def compare(
    people: dict[str, cs.Recording], truth: dict[str, Array], prior: cs.Prior
) -> dict[str, Array]:
    """Return each policy's mean number of questions, then the means of the other columns."""
    demand = [_drive(one, truth[name], prior, _on_demand) for name, one in people.items()]
    # Everyone gets the same schedule, as nearly as the total number of questions allows.
    shares = np.array_split(np.arange(sum(rows[:, 0].sum() for rows in demand)), len(people))
    fixed = [
        _drive(one, truth[name], prior, _schedule(len(share), len(rows)))
        for (name, one), share, rows in zip(people.items(), shares, demand, strict=True)
    ]
    return {
        policy: np.r_[
            np.concatenate(runs)[:, 0].sum() / len(people), np.concatenate(runs)[:, 1:].mean(axis=0)
        ]
        for policy, runs in (("On demand", demand), ("Fixed schedule", fixed))
    }
