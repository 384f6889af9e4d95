"""The line protocol of `cogstate stream`, and its checkpoint.

The checkpoint is a journal: a header, then each accepted line with its answer. A line is on disk
before it is answered, and resuming replays the journal, so the cost of a step stays constant and
a kill at any moment loses nothing that was answered.
"""

import hashlib
import json
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO, TextIO

import numpy as np

from cogstate import _checks
from cogstate._checks import Array
from cogstate._estimation.estimator import Estimator
from cogstate._files.atomic import publish
from cogstate._files.cells import Scale
from cogstate._files.documents import load
from cogstate._identification.methods import identify
from cogstate._prior import Prior
from cogstate._recording import Recording

VERSION = 1
LONGEST_LINE = 2**20
LONGEST_HORIZON = 100_000
# A good request has three levels. The rest leaves room for an error that names the wrong value,
# and is far from the depth at which Python can no longer print or compare one.
DEEPEST_NESTING = 32
_KEYS = ("step", "time", "inputs", "reliance", "report", "signals", "future_inputs")


def _values(given: Any, names: Sequence[str], key: str, gaps: bool) -> Array:
    """Read numbers given by name, or as a list in the model's order; null is a gap."""
    given = {} if given is None else given
    if isinstance(given, dict):
        if unknown := [name for name in given if name not in names]:
            raise ValueError(f"{key} has {unknown[0]!r}, which is not one of {list(names)}")
        given = [given.get(name) for name in names]
    if not isinstance(given, list) or len(given) != len(names):
        raise ValueError(f"{key} must be an object or a list with {list(names)}")
    for name, value in zip(names, given, strict=True):
        if not (isinstance(value, int | float) and abs(value) < 1e15) and not (
            gaps and value is None
        ):
            raise ValueError(
                f"{key}: {name} must be a number below 1e15 in size, not {json.dumps(value)[:40]}"
            )
    return np.array(given, dtype=float)


class Session:
    """Turns requests into answers. From a prior, the first request starts the estimator."""

    def __init__(self, path: Path, horizons: list[int], coverage: float | None) -> None:
        start = load(path)
        if not isinstance(start, Estimator | Prior):
            raise ValueError(
                f"{path}: a bare model has no starting point; save an Estimator instead"
            )
        if coverage is not None and not isinstance(start, Prior):
            raise ValueError("--coverage goes with a prior; a model file has its own")
        if max(horizons, default=0) > LONGEST_HORIZON:
            raise ValueError(f"--horizons goes up to {LONGEST_HORIZON:,} steps")
        self._estimator = start if isinstance(start, Estimator) else None
        self._source = start.history if isinstance(start, Estimator) else start
        self._horizons, self._coverage = horizons, 0.95 if coverage is None else coverage
        _checks.check_coverage(self._coverage)
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
        self.header = {"format": "cogstate checkpoint", "version": VERSION}
        self.header |= {"model_sha256": digest, "horizons": horizons, "coverage": self._coverage}
        self.steps = 0

    def _report(self, given: Any) -> Array:
        source = self._source
        ratings = _values(given, source.state_names, "report", gaps=True)
        for i, (name, (low, high)) in enumerate(
            zip(source.state_names, source.scales, strict=True)
        ):
            try:
                ratings[i] = Scale(low, high, source.steps[i] * (high - low)).share(ratings[i])
            except ValueError as error:
                raise ValueError(f"report: {name}: {error}") from None
        return ratings

    def take(self, request: dict[str, Any]) -> Array:
        """Check the whole request, then step; return the inputs to forecast with."""
        source = self._source
        inputs = _values(request.get("inputs"), source.input_names, "inputs", gaps=False)
        signals = _values(request.get("signals"), source.signal_names, "signals", gaps=True)
        report, reliance = self._report(request.get("report")), request.get("reliance")
        if reliance not in (0, 1):
            raise ValueError(f"reliance must be 0 or 1, not {json.dumps(reliance)[:40]}")
        planned = request.get("future_inputs", [])
        if not isinstance(planned, list):
            raise ValueError("future_inputs must be a list with the inputs of each coming step")
        rows = [
            inputs,
            *(_values(row, source.input_names, "future_inputs", False) for row in planned),
        ]

        if self._estimator is not None:
            self._estimator.step(inputs, reliance, report, signals)
        elif np.isnan(report).all():
            raise ValueError("the first step needs a report")
        elif isinstance(source, Prior):
            names = {
                key: getattr(source, key) for key in ("state_names", "input_names", "signal_names")
            }
            first = Recording(
                [inputs], [reliance], [report], source.steps, signals=[signals], **names
            )
            model = identify(first, "calibrated", prior=source, coverage=self._coverage)
            self._estimator = Estimator(model, first)
        self.steps += 1
        return np.array(rows)[
            np.minimum(1 + np.arange(max(self._horizons, default=0)), len(planned))
        ]

    def answer(self, request: dict[str, Any]) -> dict[str, Any]:
        future = self.take(request)
        assert self._estimator is not None
        estimate, chances = self._estimator.estimate, self._estimator.predict_reliance(future)
        ends = {
            key: dict(zip(self._source.state_names, getattr(estimate, key).tolist(), strict=True))
            for key in ("lower", "upper")
        }
        return {
            "step": self.steps,
            **({"time": request["time"]} if "time" in request else {}),
            **ends,
            "forecast": {str(ahead): float(chances[ahead - 1]) for ahead in self._horizons},
            "conflict": estimate.conflict,
            "consistent": estimate.consistent,
            "retrained": estimate.retrained,
            "notes": list(self._estimator.model.notes),
        }


def _finite(text: str) -> float:
    if not math.isfinite(float(text)):
        raise ValueError(f"{text} is no finite number; use null for a gap")
    return float(text)


def _is_shallow(value: Any) -> bool:
    """Walk a level at a time, since recursion is what a deep value breaks."""
    level = [value]
    for _ in range(DEEPEST_NESTING):
        groups = [one for one in level if isinstance(one, dict | list)]
        level = [one for group in groups for one in _members(group)]
    return not any(isinstance(one, dict | list) for one in level)


def _members(group: dict[str, Any] | list[Any]) -> Iterable[Any]:
    return group.values() if isinstance(group, dict) else group


def _parsed(line: bytes) -> Any:
    """Read a line of the stream or of the journal."""
    try:
        value = json.loads(
            line.decode("utf-8-sig"),
            object_pairs_hook=_checks.no_repeats,
            parse_float=_finite,
            parse_constant=_finite,
        )
    except RecursionError:
        pass
    except ValueError as error:
        raise ValueError(f"the line is not valid JSON in UTF-8: {error}") from None
    else:
        if _is_shallow(value):
            return value
    raise ValueError(f"the line is nested more than {DEEPEST_NESTING} levels deep")


def _request(line: bytes) -> dict[str, Any]:
    if len(line) > LONGEST_LINE:
        raise ValueError(f"the line is longer than {LONGEST_LINE:,} bytes")
    request = _parsed(line)
    if not isinstance(request, dict) or not set(request) <= set(_KEYS):
        raise ValueError(f"a line must be an object with keys among {list(_KEYS)}")
    if not isinstance(request.get("time", 0), int | float | str):
        raise ValueError("time must be a number or a string")
    return request


def _lines(source: BinaryIO) -> Iterator[bytes]:
    """Yield each line, but no more of one than shows that it is too long."""
    while line := source.readline(LONGEST_LINE + 1):
        rest = line
        while len(rest) > LONGEST_LINE and not rest.endswith(b"\n"):
            rest = source.readline(LONGEST_LINE + 1)
        yield line


def _resume(session: Session, path: Path) -> list[int]:
    """Replay the journal, and return where in it each step's entry starts."""
    if not path.exists():
        publish({path: json.dumps(session.header) + "\n"})
    starts: list[int] = []
    with path.open("r+b") as journal:
        number = 1
        try:
            if _parsed(journal.readline()) != session.header:
                raise ValueError(
                    "it was made with another model file, other options or another version"
                )
            end = journal.tell()
            # A last line without its line break was cut off, and so was never answered.
            while (line := journal.readline()).endswith(b"\n"):
                number += 1
                entry = _parsed(line)
                if "answer" not in entry:
                    raise ValueError("the answer is missing")
                session.take(entry["request"])
                starts.append(end)
                end += len(line)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(
                f"{path}, line {number}: cannot resume: {error}; use another --checkpoint"
            ) from None
        journal.truncate(end)
    return starts


def serve(
    session: Session,
    source: BinaryIO,
    sink: TextIO,
    checkpoint: Path | None,
    tell: Callable[[str], None],
) -> None:
    starts = [] if checkpoint is None else _resume(session, checkpoint)
    if starts:
        tell(f"Resumed after step {session.steps}")
    with ExitStack() as stack:
        journal = None if checkpoint is None else stack.enter_context(checkpoint.open("a+b"))

        def reply(request: dict[str, Any]) -> Any:
            step = _checks.whole(request.get("step", session.steps + 1), "step", 1)
            if journal and step <= session.steps:
                journal.seek(starts[step - 1])
                entry = json.loads(journal.readline())
                if entry["request"] | {"step": step} != request:
                    raise ValueError(f"step {step} was already taken, with other values")
                return entry["answer"]
            if step != session.steps + 1:
                raise ValueError(f"step is {step}, but the next step is {session.steps + 1}")
            answer = session.answer(request)
            if journal:
                starts.append(journal.seek(0, os.SEEK_END))
                journal.write(json.dumps({"request": request, "answer": answer}).encode() + b"\n")
                journal.flush()
                os.fsync(journal.fileno())
            return answer

        for line in _lines(source):
            try:
                answer = reply(_request(line))
            except ValueError as error:
                answer = {"error": str(error)}
            print(json.dumps(answer), file=sink, flush=True)
