"""The files that an evaluation leaves."""

import hashlib
import json
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from cogstate._evaluation.study import Evaluation
from cogstate._recording import Recording
from cogstate._report.page import Comparison, render
from cogstate._storage.atomic import publish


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
            if method in ("persistence", "running_rate"):  # They follow from the study alone.
                continue
            for row in np.flatnonzero(~np.isnan(chances)).tolist():
                yield f"{who},{times[row]},{horizon},{method},{round(float(chances[row]), 12)!r}\n"


def write_results(
    evaluation: Evaluation,
    folder: str | os.PathLike[str],
    *,
    jobs: int = 1,
    progress: Callable[[str], object] | None = None,
    no_report: bool = False,
) -> None:
    """Write estimates.csv, predictions.csv, summary.json and then report.html into a folder.

    Earlier results there are replaced only once all three tables are ready, and an earlier report
    goes with them. With `no_report` nothing is drawn. Otherwise `jobs` processes draw the pictures,
    and `progress` is called with each participant's name as theirs is done.
    """
    tables, page = _tables(evaluation, Path(folder)), Path(folder) / "report.html"
    # Emptying the earlier report in the same swap lets a failure put it back with its tables.
    publish(tables | ({page: ""} if os.path.lexists(page) else {}))
    page.unlink(missing_ok=True)
    if not no_report:
        publish({page: render(evaluation, jobs, None, progress)})


def _tables(evaluation: Evaluation, folder: Path) -> dict[Path, str]:
    summary = json.dumps(evaluation.summary, indent=1, allow_nan=False)
    return {
        folder / "estimates.csv": "".join(_estimates(evaluation)),
        folder / "predictions.csv": "".join(_predictions(evaluation)),
        folder / "summary.json": summary + "\n",
    }


def result_files(evaluation: Evaluation, folder: Path, comparison: Comparison) -> dict[Path, str]:
    """Return the text of every file, with a report that starts by comparing two methods."""
    report = {folder / "report.html": render(evaluation, 1, comparison, None)}
    return _tables(evaluation, folder) | report


def file_names(participants: Iterable[str]) -> dict[str, str]:
    """Return a safe file name for each participant, different even where case does not count."""
    stems = {name: re.sub(r"[^A-Za-z0-9_-]|^-", "_", name)[:60] for name in participants}
    counts = Counter(stem.lower() for stem in stems.values())
    names = {}
    for name, stem in stems.items():
        reserved = re.fullmatch(r"(?i)con|prn|aux|nul|(com|lpt)\d", stem)
        plain = stem == name and counts[stem.lower()] == 1 and not reserved
        mark = "" if plain else "." + hashlib.sha256(name.encode(errors="replace")).hexdigest()[:10]
        names[name] = f"{'_' * bool(reserved)}{stem}{mark}.json"
    return names


def study_table(study: Mapping[str, Recording]) -> str:
    """Return recordings as one CSV table, with the ratings on their own scales."""
    frames = []
    for name, one in study.items():
        ratings = one.scales[:, 0] + one.reports * np.diff(one.scales).T
        values = np.column_stack((one.times, one.inputs, one.reliance, ratings, one.signals))
        header = ["time", *one.input_names, "reliance", *one.state_names, *one.signal_names]
        frames.append(pd.DataFrame(values, pd.Index([name] * len(one), name="participant"), header))
    return pd.concat(frames).to_csv(float_format="%.10g", lineterminator="\n")
