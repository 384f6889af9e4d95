"""The figures of the paper's two tables."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from cogstate._checks import Array, Integers
from cogstate._evaluation.person import PersonResult

Scores = dict[str, Any]

_AVERAGED = ("consistency", "uncertainty", "width", "narrowed", "training_seconds", "step_seconds")


def mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None


def _auc(labels: Integers, probabilities: Array) -> float | None:
    from sklearn.metrics import roc_auc_score

    if len(set(labels.tolist())) < 2:
        return None
    # Forecasts that differ only by rounding are ties.
    return float(roc_auc_score(labels, probabilities.round(12)))


def person_scores(result: PersonResult) -> Scores:
    recording, test = result.recording, slice(result.start + 1, None)
    auc: Scores = {}
    brier: Scores = {}
    for (method, horizon), probabilities in result.forecasts.items():
        made = ~np.isnan(probabilities)
        labels, chances = recording.reliance[made], probabilities[made]
        auc.setdefault(method, {})[str(horizon)] = _auc(labels, chances)
        brier.setdefault(method, {})[str(horizon)] = mean((labels - chances) ** 2)
    last = result.models[max(result.models)]
    notes = (note for model in result.models.values() for note in model.notes)
    return {
        "training_ends": float(recording.times[result.start]),
        "subspace": [recording.state_names[i] for i in last.subspace],
        "test_reports": int(result.scored.sum()),
        "consistency": mean(result.consistent[result.scored]),
        "uncertainty": mean(result.volume[result.start :]),
        "width": float((result.upper - result.lower)[test].mean()),
        "narrowed": float(result.narrowed[test].mean()),
        "conflicts": int(result.conflict.sum()),
        "retrainings": len(result.models) - 1,
        "particle_collapses": result.particle_collapses,
        "auc": auc,
        "brier": brier,
        "training_seconds": mean(result.training_seconds),
        "step_seconds": result.step_seconds,
        "notes": list(dict.fromkeys((*recording.notes, *notes))),
    }


def _spread(values: Sequence[float | None]) -> Scores:
    known = [value for value in values if value is not None]
    return {
        "mean": mean(known),
        "std": float(np.std(known, ddof=1)) if len(known) > 1 else None,
        "median": float(np.median(known)) if known else None,
        "people": len(known),
    }


def study_scores(people: Sequence[Scores]) -> Scores:
    """Average over people, each counting once, leaving out what is undefined for them."""
    scores: Scores = {"people": len(people)}
    scores |= {name: mean(person[name] for person in people) for name in _AVERAGED}
    scores |= {
        name: sum(person[name] for person in people) for name in ("conflicts", "retrainings")
    }
    for name in ("auc", "brier"):
        scores[name] = {
            method: {h: _spread([person[name][method][h] for person in people]) for h in horizons}
            for method, horizons in (people[0][name] if people else {}).items()
        }
    return scores
