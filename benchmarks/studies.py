"""How good the estimates are: the paper's tables, both methods, and what each part contributes."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

import cogstate as cs
from benchmarks import asking
from benchmarks.problems import Array
from cogstate._evaluation.tables import (
    TextTable,
    estimation_table,
    figure,
    forecast_table,
    true_coverage,
)
from cogstate._evaluation.workers import runner

_HEADER = ["Holds all true states %", "Width", "AUC", "Particle AUC", "Same-as-now AUC", "Brier"]
_POPULATIONS: dict[str, dict[str, Any]] = {
    "Default": {},
    "Calm and quick": {"noise": 0.5, "time_constants": (8.0, 30.0)},
    "Restless and slow": {"noise": 1.3, "time_constants": (30.0, 90.0)},
    "Breaking the model": {"violations": ("asymmetry", "coupling", "late", "stray")},
}


def _evaluated(
    study: dict[str, cs.Recording], prior: cs.Prior | None, **options: Any
) -> cs.Evaluation:
    options = {
        "horizons": [30],
        "method": "conformant" if prior is None else "calibrated",
    } | options
    return cs.evaluate(study, train_reports=5, prior=prior, **options)


def _scores(evaluation: cs.Evaluation, truth: dict[str, Array]) -> list[str]:
    study = evaluation.summary["study"]
    return [
        figure(true_coverage(evaluation, truth), 1, 100),
        figure(study["width"], 3),
        *(
            figure(study["auc"][name]["30"]["mean"], 3)
            for name in ("set", "particle", "persistence")
        ),
        figure(study["brier"]["set"]["30"]["mean"], 3),
    ]


def _paper_tables(title: str, evaluation: cs.Evaluation) -> Iterator[TextTable]:
    for table in (estimation_table(evaluation.summary), forecast_table(evaluation.summary)):
        yield table._replace(title=f"{table.title}: {title}, {evaluation.settings['method']}")


def _widths(evaluation: cs.Evaluation, truth: dict[str, Array]) -> list[str]:
    """Return the mean width of the states that drive reliance, and of the others."""
    driving, other = [], []
    for name, one in evaluation.people.items():
        x, relies = truth[name], one.recording.reliance == 1
        trusts, safe = x[:, 0] >= x[relies, 0].min(), x[:, 1] <= x[relies, 1].max()
        drives = np.array([(safe != relies).any(), (trusts != relies).any(), False])
        widths = (one.upper - one.lower)[one.start + 1 :].mean(axis=0)
        driving.extend(widths[drives])
        other.extend(widths[~drives])
    return [figure(float(np.mean(widths)), 3) for widths in (driving, other)]


_PARTS = (
    "Conformant",
    "Conformant, with signals",
    "Calibrated",
    "without the population",
    "with normal quantiles for calibration",
    "without reliance",
    "with signals",
    "at coverage 0.8",
)


def _contribution(part: str, people: int, others: int) -> list[str]:
    (study, truth), prior = cs.simulate(people, 0, signals="signals" in part), None
    if not part.startswith("Conformant"):
        crowd = cs.simulate(others, 100, signals="signals" in part).recordings
        prior = cs.fit_prior(crowd, pool="population" not in part, reliance="reliance" not in part)
        if "normal" in part:
            prior = replace(prior, scores=0 * prior.scores + ndtri((1 + 0.95 ** (1 / 3)) / 2))
    evaluation = _evaluated(study, prior, coverage=0.8 if "0.8" in part else 0.95, horizons=[])
    covered = figure(true_coverage(evaluation, truth), 1, 100)
    return [
        part,
        covered,
        figure(evaluation.summary["study"]["width"], 3),
        *_widths(evaluation, truth),
    ]


def _both_methods(seed: int, people: int, others: int) -> tuple[list[list[str]], list[TextTable]]:
    """Return a row for each method on one population, and for the first its other tables."""
    label, options = list(_POPULATIONS.items())[seed]
    study, truth = cs.simulate(people, seed, **options)
    prior = cs.fit_prior(cs.simulate(others, 100 + seed, **options).recordings)
    both = [
        _evaluated(study, given, horizons=[30] if seed else [15, 30, 45, 60])
        for given in (None, prior)
    ]
    rows = [[label, one.settings["method"], *_scores(one, truth)] for one in both]
    if seed:
        return rows, []
    policies = [
        [
            policy,
            f"{questions:.1f}",
            figure(undecided, 1, 100),
            figure(wrong, 1, 100),
            figure(width, 3),
        ]
        for policy, (questions, undecided, wrong, width) in asking.compare(
            study, truth, prior
        ).items()
    ]
    header = ["Asking", "Questions each", "Undecided %", "Wrong %", "Width of trust"]
    tables = [table for one in both for table in _paper_tables("a simulated study", one)]
    return rows, [*tables, TextTable(f"Is trust low? {people} simulated drivers", header, policies)]


def _chess_tables(study: dict[str, cs.Recording]) -> Iterator[TextTable]:
    rows = []
    for method in ("conformant", "calibrated"):
        evaluation = cs.evaluate(study, train_until=15, horizons=[1, 3], method=method)
        yield from _paper_tables("the chess study", evaluation)
        met = [
            (np.clip(y := one.recording.reports, one.prior_lower, one.prior_upper) - y)[one.scored]
            for one in evaluation.people.values()
        ]
        scores = evaluation.summary["study"]
        gaps = np.abs(np.concatenate(met)).max(axis=1)
        shares = (figure(float(np.mean(gaps <= reach + 1e-12)), 1, 100) for reach in (0.125, 0))
        forecasts = (
            figure(scores[kind][name]["1"]["mean"])
            for kind in ("brier", "auc")
            for name in ("set", "running_rate")
        )
        rows.append([method, *shares, figure(scores["prior_width"]), *forecasts])
    header = ["Method", "Both ratings consistent %", "Both inside %", "Width"]
    header += ["Brier", "Running rate's Brier", "AUC", "Running rate's AUC"]
    yield TextTable("Both methods on the chess study, forecasting 1 step", header, rows)


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def run(quick: bool, chess: dict[str, cs.Recording] | None) -> Iterator[TextTable]:
    """Each prior comes from other simulated drivers of the same population."""
    sizes = (2, 6) if quick else (20, 30)
    seeds, parts = range(1 if quick else len(_POPULATIONS)), () if quick else _PARTS
    tasks: list[tuple[Any, ...]] = [(_contribution, part, *sizes) for part in parts]
    tasks += [(_both_methods, seed, *sizes) for seed in seeds]
    with runner(1 if quick else 2, None) as work:
        done = [result for _, result in sorted(work(_call, tasks), key=lambda pair: pair[0])]
    contributions, found, people = done[: len(parts)], done[len(parts) :], sizes[0]
    yield from found[0][1]
    title = f"Both methods, forecasting 30 steps: {people} simulated drivers in each study"
    yield TextTable(
        title,
        ["Drivers", "Method", *_HEADER],
        [row for rows, _ in found for row in rows],
    )
    if parts:
        header = ["Method", *_HEADER[:2], "Of driving states", "Of the others"]
        title = f"What each part contributes: {people} simulated drivers"
        yield TextTable(title, header, contributions)
    if chess is not None:
        yield from _chess_tables(chess)
