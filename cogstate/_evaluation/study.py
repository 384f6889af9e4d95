"""A whole study."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import setlib as sl
from cogstate._evaluation.person import PersonResult, evaluate_person
from cogstate._evaluation.scores import person_scores, study_scores
from cogstate._evaluation.settings import Settings
from cogstate._recording import Recording

SUMMARY_VERSION = 1


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The results for a study."""

    people: dict[str, PersonResult]
    skipped: dict[str, str]
    settings: dict[str, Any]

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The scores of each person and of the study, as written to summary.json."""
        people = {name: person_scores(result) for name, result in self.people.items()}
        return {
            "format": "cogstate summary",
            "version": SUMMARY_VERSION,
            "settings": self.settings,
            "study": study_scores(list(people.values())),
            "participants": people,
            "skipped": self.skipped,
        }


def _attempt(recording: Recording, settings: Settings) -> PersonResult | str:
    try:
        return evaluate_person(recording, settings)
    except (ValueError, sl.SolverError) as error:
        return str(error)


def evaluate(
    study: Mapping[str, Recording],
    *,
    train_reports: int | None = None,
    train_until: float | None = None,
    horizons: Sequence[int] = (15, 30, 45, 60),
    window: int = 10,
    bias: float = 0.0,
    seed: int = 0,
    progress: Callable[[str], object] | None = None,
) -> Evaluation:
    """Train on the start of each recording, then estimate and forecast over the rest."""
    settings = Settings(
        train_reports=train_reports,
        train_until=train_until,
        horizons=tuple(horizons),
        window=window,
        bias=bias,
        seed=seed,
    )
    evaluation = Evaluation({}, {}, asdict(settings))
    for name, recording in study.items():
        outcome = _attempt(recording, settings)
        if isinstance(outcome, str):
            evaluation.skipped[name] = outcome
        else:
            evaluation.people[name] = outcome
        if progress:
            progress(name)
    return evaluation
