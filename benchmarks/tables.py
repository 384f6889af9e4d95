"""The figures as Markdown tables, which read well in a terminal too."""

from collections.abc import Sequence
from typing import Any

from benchmarks.harness import Measurement
from cogstate._evaluation.tables import TextTable

Table = TextTable

Record = dict[str, Any]

CONTENDERS = {
    "setlib": "setlib",
    "highs": "Plain HiGHS",
    "zonoopt": "ZonoOpt",
    "zonoopt_tight": "ZonoOpt, tight",
}


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = (header, ["-" * width for width in widths], *rows)
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def times(ratio: float) -> str:
    return f"{ratio:,.0f}x" if ratio >= 10 else f"{ratio:.1f}x"


def _cell(result: Record | None) -> str:
    if result is None or "failure" in result:
        return "" if result is None else str(result["failure"])
    parts = [duration(result["seconds"])]
    if result["megabytes"] is not None:
        parts.append(f"{result['megabytes']:.0f} MB")
    # The independent answers are themselves good to about 1e-9.
    for name, label, noticeable in (
        ("cuts_off", "cuts off", 1e-8),
        ("too_large", "too large by", 1e-6),
    ):
        if result.get(name, 0) > noticeable:
            parts.append(f"{label} {result[name]:.2g}")
    return ", ".join(parts)


def cost(found: Measurement) -> str:
    """Return the time and the memory of a call, or why it has none."""
    if found.seconds is None:
        return str(found.failure)
    return _cell({"seconds": found.seconds, "megabytes": found.megabytes})


def lead(ours: Measurement, theirs: Measurement, target: float | None = None) -> str:
    waited = theirs.seconds or theirs.waited
    if not ours.seconds or not waited:
        return ""
    ratio = waited / ours.seconds
    text = times(ratio) if theirs.seconds else f"over {times(ratio)}"
    return text + (f" ({target:g}x{'' if ratio >= target else ', missed'})" if target else "")


def speedup(row: Record, peer: str) -> float | None:
    ours, theirs = row["setlib"].get("seconds"), row.get(peer, {}).get("seconds")
    return theirs / ours if ours and theirs else None


def set_table(rows: list[Record]) -> str:
    present = [name for name in CONTENDERS if any(name in row for row in rows)]
    lines = []
    for row in rows:
        ratio, target = speedup(row, row["against"]), row["target"]
        verdict = "" if ratio is None else times(ratio) + " ZonoOpt" * (row["against"] == "zonoopt")
        waited = row.get(row["against"], {}).get("waited")
        if waited and "seconds" in row["setlib"]:
            ratio = waited / row["setlib"]["seconds"]
            verdict = f"over {times(ratio)} {CONTENDERS[row['against']]}"
        if ratio is not None and target:
            verdict += f" ({target:g}x{'' if ratio >= target else ', missed'})"
        lines.append([row["name"], *(_cell(row.get(name)) for name in present), verdict])
    lost = [
        f"{row['name']} ({CONTENDERS[peer]})"
        for row in rows
        for peer in present[1:]
        if "seconds" in row.get(peer, {}) and (speedup(row, peer) or 0) < 1
    ]
    header = ["Workload", *(CONTENDERS[name] for name in present), "Faster by (target)"]
    return f"{markdown(header, lines)}\n\nRows where a peer is faster: {'; '.join(lost) or 'none'}."


def growth_table(usual: list[Record], tenfold: list[Record]) -> str:
    lines = []
    for small, large in zip(usual, tenfold, strict=True):
        before, after = (row["setlib"].get("seconds") for row in (small, large))
        lines.append(
            [
                large["name"],
                _cell(large["setlib"]),
                times(after / before) if before and after else "",
            ]
        )
    return markdown(["At ten times the size", "setlib", "Time grows by"], lines)


def estimator_table(figures: Record) -> str:
    step, fit = figures["step"], figures["identification"]
    own = step["step_seconds"]
    lines = [
        ["A step", duration(own), ""],
        [
            "A step of a 1,000-particle numpy filter",
            duration(step["particle_step_seconds"]),
            f"ours costs {own / step['particle_step_seconds']:.1f} of them (at most 5)",
        ],
        [
            "A step forced through the MILP",
            duration(step["milp_step_seconds"]),
            f"ours is {times(step['milp_step_seconds'] / own)} faster (50x); "
            f"bounds differ by {step['largest_difference_in_bounds']:.0e}",
        ],
        ["Identification", duration(fit["seconds"]), f"squared error {fit['error']:.5f}"],
        [
            f"The same by SLSQP from {fit['starts']} starts",
            duration(fit["slsqp_seconds"]),
            f"squared error {fit['slsqp_error']:.5f}; "
            f"ours is {times(fit['slsqp_seconds'] / fit['seconds'])} "
            f"faster (20x), and worse for {fit['people_with_larger_error']} people",
        ],
    ]
    for rows, one in figures["recording"].items():
        size = f"at most {one['most_pieces']} pieces and {one['most_factors']} factors"
        lines.append([f"A step, over {int(rows):,} rows", duration(one["step_seconds"]), size])
    lines += [
        [f"A study of {people} people", _cell(one), ""] for people, one in figures["study"].items()
    ]
    return markdown(["cogstate", "Cost", "Compared (target)"], lines)
