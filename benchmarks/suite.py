"""Run the sections of the suite, and gather their figures as plain data."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from benchmarks import estimator, peers, sets
from benchmarks.harness import Measurement, measure

Record = dict[str, Any]


class Effort(NamedTuple):
    """`limit` stops a peer, and `budget` is how long a quick call is repeated, in seconds."""

    quick: bool
    seed: int
    limit: float

    @property
    def budget(self) -> float:
        return 0.1 if self.quick else 0.4


def _record(found: Measurement, truth: Any = None, scale: float = 1.0) -> Record:
    if found.seconds is None:
        return {"failure": found.failure, "waited": found.waited}
    errors = {} if truth is None else sets.judge(found.answer, truth)
    return {"seconds": scale * found.seconds, "megabytes": found.megabytes, **errors}


def set_rows(effort: Effort) -> Iterator[Record]:
    for row in sets.ROWS:
        workload = row.make(row.quick if effort.quick and row.quick else row.usual, effort.seed)
        truth, given = workload.exact(), workload.matrices()
        contenders = {}
        contenders["setlib"] = _record(
            measure(workload.ours, limit=60, budget=effort.budget), truth
        )
        if workload.highs is not None:
            found = measure(workload.highs, given, limit=60, budget=effort.budget)
            contenders["highs"] = _record(found, truth, workload.scale)
        for name, tight in (
            (("zonoopt", False), ("zonoopt_tight", True)) if peers.HAS_ZONOOPT else ()
        ):
            # A setting that gives no answer will give none with tighter tolerances.
            if tight and "failure" in contenders["zonoopt"]:
                contenders[name] = {"failure": "not run"}
                continue
            limit = max(effort.limit, 0 if effort.quick else row.patience)
            # Giving up sooner than setlib answers would show nothing.
            limit = max(limit, round(1.5 * contenders["setlib"].get("seconds", 0), 1))
            found = measure(
                workload.zonoopt, workload.native or given, tight, limit=limit, budget=effort.budget
            )
            contenders[name] = _record(found, truth, workload.scale)
        yield {"name": workload.name, "target": row.target, "against": row.against, **contenders}


def growth_rows(effort: Effort) -> Iterator[Record]:
    for row in sets.ROWS:
        workload = row.make(row.tenfold, effort.seed)
        yield {
            "name": workload.name,
            "setlib": _record(measure(workload.ours, limit=effort.limit, budget=effort.budget)),
        }


def estimator_figures(effort: Effort) -> Record:
    def run(call: Callable[..., Any], *arguments: Any) -> Record:
        found = measure(call, *arguments, limit=300, budget=0)
        if found.failure:
            raise RuntimeError(f"{call.__name__}: {found.failure}")
        return found.answer if isinstance(found.answer, dict) else _record(found)

    people, starts, study = (1, 2, 3) if effort.quick else (3, 6, 40)
    return {
        "step": run(estimator.step_costs, 2 * people, 30),
        "identification": run(estimator.identification_costs, people, starts) | {"starts": starts},
        "recording": {str(n): run(estimator.recording_costs, people, n) for n in (520, 5200)},
        "study": {str(n): run(estimator.whole_study, n) for n in (study, 10 * study)},
    }
