"""The files that an evaluation leaves."""

import json
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cogstate._evaluation.study import Evaluation
from cogstate._files.atomic import publish


def _cell(text: str) -> str:
    """Quote a user's text, with an apostrophe first if a spreadsheet would run it."""
    if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")):
        text = "'" + text
    needs_quotes = any(mark in text for mark in ',;"\t\r\n')
    return '"' + text.replace('"', '""') + '"' if needs_quotes else text


def _times(times: list[float]) -> list[str]:
    return [str(int(time)) if time.is_integer() else repr(time) for time in times]


def _estimates(evaluation: Evaluation) -> Iterator[str]:
    yield "participant,time,state,lower,upper,prior_lower,prior_upper\n"
    for name, result in evaluation.people.items():
        test = slice(result.start + 1, None)
        who, states = _cell(name), list(map(_cell, result.recording.state_names))
        bounds = np.stack((result.lower, result.upper, result.prior_lower, result.prior_upper), 2)
        times = _times(result.recording.times[test].tolist())
        for time, row in zip(times, bounds[test].tolist(), strict=True):
            for state, ends in zip(states, row, strict=True):
                yield f"{who},{time},{state},{','.join(map(repr, ends))}\n"


def _predictions(evaluation: Evaluation) -> Iterator[str]:
    yield "participant,time,horizon,method,probability\n"
    for name, result in evaluation.people.items():
        who, times = _cell(name), _times(result.recording.times.tolist())
        for (method, horizon), chances in result.forecasts.items():
            if method == "persistence":  # It is the study's own reliance column, shifted.
                continue
            for row in np.flatnonzero(~np.isnan(chances)).tolist():
                yield f"{who},{times[row]},{horizon},{method},{round(float(chances[row]), 12)!r}\n"


def write_results(evaluation: Evaluation, folder: str | os.PathLike[str]) -> None:
    """Write estimates.csv, predictions.csv and summary.json into a folder."""
    folder = Path(folder)
    summary = json.dumps(evaluation.summary, indent=1, allow_nan=False, ensure_ascii=False)
    publish(
        {
            folder / "estimates.csv": _estimates(evaluation),
            folder / "predictions.csv": _predictions(evaluation),
            folder / "summary.json": [summary, "\n"],
        }
    )
