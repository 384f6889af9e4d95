"""The calibrated method beside simple baselines, on three studies of real people.

The chess study is credited in `chess`. The bets are from Dhuliawala, Zouhar, El-Assady and Sachan,
EMNLP 2023, and the crossings from Colley, Jansen, Keskar and Rukzio, CHI 2025
(doi:10.1145/3706598.3714187). Every contender is fitted on the same other people, one state at a
time, and scored on the same rows.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import cogstate as cs
from benchmarks import baselines
from benchmarks.problems import Array
from cogstate._evaluation.baselines import running_rate
from cogstate._evaluation.scores import interval_scores
from cogstate._evaluation.study import GROUPS
from cogstate._evaluation.tables import TextTable, figure
from cogstate._evaluation.workers import runner

Study = dict[str, cs.Recording]


class Design(NamedTuple):
    """A study's table and columns. `training` is the reports for that, whole and then thinned."""

    title: str
    file: str
    scales: dict[str, tuple[float, float, float]]
    inputs: tuple[str, ...]
    thinning: int
    training: tuple[int, int]
    has_reliance: bool = True


DESIGNS = (
    Design(
        "Chess",
        "study_every_rating.csv",
        {"ai_confidence": (0, 1, 0.25), "self_confidence": (0, 1, 0.25)},
        ("bad_advice", "lost"),
        3,
        (16, 6),
    ),
    Design("Bets", "bets.csv", {"bet": (0, 5, 1)}, ("ai_correct", "next_confidence"), 5, (10, 4)),
    Design(
        "Crossings",
        "crossings.csv",
        {"trust": (1, 5, 0.5), "workload": (1, 20, 1)},
        ("next_alpha", "next_volume"),
        5,
        (5, 2),
        has_reliance=False,
    ),
)


def found_in(folder: Path) -> list[tuple[Design, Path]]:
    found = [(one, path) for one in DESIGNS for path in sorted(folder.rglob(one.file))[:1]]
    if not found:
        raise ValueError(f"{folder} has none of {', '.join(one.file for one in DESIGNS)}")
    return found


def _read(design: Design, path: Path, states: list[str], thinned: bool) -> Study:
    scales = {state: design.scales[state] for state in states}
    study = cs.read_study(path, states, design.inputs, scales, no_reliance=not design.has_reliance)
    for name, one in study.items() if thinned else ():
        dropped = np.arange(len(one))[:, None] % design.thinning != 0
        study[name] = one.replace(reports=np.where(dropped, np.nan, one.reports))
    return study


def _groups(study: Study) -> Iterator[tuple[list[str], list[str]]]:
    """Yield each group as `evaluate` deals them, with the other people."""
    for group in range(GROUPS):
        own = list(study)[group::GROUPS]
        yield own, [name for name in study if name not in own]


def _scored(rows: list[Array]) -> dict[str, float]:
    lower, upper, ratings = np.concatenate(rows).T[..., None]
    return interval_scores(lower.clip(0, 1), upper.clip(0, 1), ratings, baselines.MISSES)


def _ours(study: Study, training: int, reliance: bool) -> dict[str, float]:
    rows = []
    for own, others in _groups(study):
        prior = cs.fit_prior({name: study[name] for name in others}, reliance=reliance)
        group = {name: study[name] for name in own}
        found = cs.evaluate(
            group, train_reports=training, horizons=[], method="calibrated", prior=prior
        )
        assert not found.skipped, found.skipped
        for one in found.people.values():
            table = np.hstack((one.prior_lower, one.prior_upper, one.recording.reports))
            rows.append(table[one.recording.report_rows[training:]])
    return _scored(rows)


def _intervals(design: Design, path: Path, state: str, thinned: bool) -> list[float]:
    """Return our coverage, width and score, that without reliance, and each baseline's score."""
    study, training = _read(design, path, [state], thinned), design.training[thinned]
    ours = _ours(study, training, reliance=True)
    without = _ours(study, training, reliance=False) if design.has_reliance else ours
    pairs, theirs = {name: baselines.pairs_of(one) for name, one in study.items()}, []
    for fitted in baselines.INTERVALS.values():
        rows = []
        for own, others in _groups(study):
            bounds = fitted([pairs[name] for name in others])
            tables = (np.column_stack((*bounds(pairs[name]), pairs[name].ratings)) for name in own)
            rows += [table[training - 1 :] for table in tables]
        theirs.append(_scored(rows)["interval_score"])
    return [*ours.values(), without["interval_score"], *theirs]


def _forecasts(design: Design, path: Path, _state: str, thinned: bool) -> list[float]:
    """Return the Brier scores one row ahead: ours, the running rate's and the regression's."""
    study = _read(design, path, list(design.scales), thinned)
    training = design.training[thinned]
    people = cs.evaluate(study, train_reports=training, horizons=[1], method="calibrated").people
    errors = []
    for own, others in _groups(study):
        logistic = baselines.pooled_logistic([study[name] for name in others])
        for name in own:
            one, ours = study[name], people[name].forecasts["set", 1][1:]
            chances = np.column_stack((ours, running_rate(one)[:-1], logistic(one)))
            errors.append((chances - one.reliance[1:, None])[people[name].start :] ** 2)
    return list(np.concatenate(errors).mean(axis=0))


def _row(design: Design, path: Path, state: str, thinned: bool) -> tuple[str, list[float]]:
    label = ", ".join(filter(None, (design.title, state, "thinned" * thinned)))
    return label, (_intervals if state else _forecasts)(design, path, state, thinned)


def run(studies: list[tuple[Design, Path]], jobs: int = 2) -> Iterator[TextTable]:
    tasks = [
        (design, path, state, thinned)
        for design, path in studies
        for state in (*design.scales, *[""] * design.has_reliance)
        for thinned in (False, True)
    ]
    with runner(jobs, None) as work:
        done = dict(work(_row, tasks))
    intervals, forecasts, ratios = [], [], []
    for index, (_, _, state, _) in enumerate(tasks):
        label, values = done[index]
        if state:
            inside, width, ours, without, *theirs = values
            ratios.append(ours / min(theirs))
            figures = (figure(value) for value in (width, ours, without, *theirs, ratios[-1]))
            intervals.append([label, figure(inside, 1, 100), *figures])
        else:
            ratio = figure(values[0] / min(values[1:]))
            forecasts.append([label, *(figure(value, 3) for value in values), ratio])
    header = ["Study", "Inside %", "Width", "Calibrated", "Without reliance", *baselines.INTERVALS]
    mean = figure(float(np.exp(np.log(ratios).mean())))
    intervals.append(["Geometric mean", *[""] * (len(header) - 1), mean])
    yield TextTable("Interval scores on real people", [*header, "Ours / best"], intervals)
    header = ["Study", "Calibrated", "Running rate", "Pooled logistic", "Ours / best"]
    yield TextTable("Brier scores on real people, one trial ahead", header, forecasts)
