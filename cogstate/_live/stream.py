"""Answer each line of a stream with a line."""

import json
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any, BinaryIO, TextIO

from cogstate import _checks
from cogstate._live.journal import Journal, resumed
from cogstate._live.lines import LONGEST_LINE, as_request, each_line
from cogstate._live.session import Session


def _reply(session: Session, journal: Journal | None, request: dict[str, Any]) -> Any:
    step = request.get("step", session.steps + 1)
    # Many languages write every number with a decimal point.
    step = _checks.whole(
        int(step) if isinstance(step, float) and step % 1 == 0 else step, "step", 1
    )
    if journal and step <= session.steps:
        return journal.earlier_answer(step, request)
    if step != session.steps + 1:
        raise ValueError(f"step is {step}, but the next step is {session.steps + 1}")
    answer = session.answer(request)
    if journal:
        journal.add(request, answer)
    return answer


def serve(
    session: Session,
    source: BinaryIO,
    sink: TextIO,
    checkpoint: Path | None,
    tell: Callable[[str], None],
) -> None:
    with nullcontext() if checkpoint is None else resumed(session, checkpoint) as journal:
        if session.steps:
            tell(f"Resumed after step {session.steps}")
        for line in each_line(source):
            if len(line) <= LONGEST_LINE and not line.strip():
                continue
            try:
                answer = _reply(session, journal, as_request(line))
            except ValueError as error:
                answer = {"error": str(error)}
            print(json.dumps(answer), file=sink, flush=True)
