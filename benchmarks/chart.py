"""The set workloads as a chart."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.tables import CONTENDERS, Record


def draw(rows: list[Record], path: Path) -> None:
    figure = Figure(figsize=(9, 5.2), layout="constrained")
    ax = figure.add_subplot(
        xscale="log", xlabel="seconds (hollow: the answer cuts off part of the set)"
    )
    for index, ((name, label), marker) in enumerate(zip(CONTENDERS.items(), "osv^", strict=True)):
        answered = [(y, row[name]) for y, row in enumerate(rows) if "seconds" in row.get(name, {})]
        colour = f"C{index}"
        if answered:
            ax.plot([], [], marker, color=colour, label=label)
        for y, result in answered:
            fill = "white" if result["cuts_off"] > 1e-8 else colour
            ax.plot(result["seconds"], y, marker, color=colour, markerfacecolor=fill, markersize=8)
    ax.set_yticks(range(len(rows)), [row["name"] for row in rows])
    ax.invert_yaxis()
    ax.grid(color="0.9")
    figure.legend(loc="outside upper right", ncols=4, frameon=False)
    figure.savefig(path, dpi=100)
