"""The `cogstate` command."""

import sys
from pathlib import Path
from typing import Any

import typer

import setlib as sl
from cogstate._cli import options, terminal
from cogstate._evaluation.study import Evaluation, evaluate
from cogstate._files.results import write_results
from cogstate._files.study import read_study
from cogstate._recording import Recording
from cogstate._simulation import simulate

app = typer.Typer(
    help="Bound a person's trust, perceived risk and workload with a set.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)


def _run(study: dict[str, Recording], out: Path, **settings: Any) -> Evaluation:
    with terminal.progress_bar("Estimating", len(study)) as advance:
        evaluation = evaluate(study, progress=advance, **settings)
    if not evaluation.people:
        terminal.show_skipped(evaluation.skipped)
        raise ValueError("nobody could be analysed, so nothing was written")
    write_results(evaluation, out)
    terminal.show_results(evaluation)
    terminal.say(f"The results are in {out}")
    return evaluation


@app.command()
def demo(out: options.Out = Path("cogstate-demo"), seed: options.Seed = 0) -> None:
    """Evaluate a simulated study of drivers."""
    terminal.say("A simulated study of 20 drivers")
    _run(simulate(20, seed).recordings, out, train_reports=5, seed=seed)


@app.command("evaluate")
def evaluate_study(
    study: options.Study,
    states: options.States,
    scale: options.Scale,
    out: options.Out,
    inputs: options.Inputs = "",
    train_reports: options.TrainReports = None,
    train_until: float | None = None,
    horizons: options.Horizons = "15,30,45,60",
    period: options.Period = None,
) -> None:
    """Identify each person's model, then estimate and forecast over the rest of their data."""
    names = options.names(states)
    people = read_study(
        study, names, options.names(inputs), options.scales(scale, names), period=period
    )
    _run(
        people,
        out,
        train_reports=train_reports,
        train_until=train_until,
        horizons=options.horizons(horizons),
    )


def main() -> None:
    try:
        app()
    except (ValueError, sl.SolverError) as error:
        terminal.say(f"Error: {error}", aside=True)
        sys.exit(1)
    except OSError as error:
        terminal.say(
            f"Error: {error.filename}: {error.strerror}" if error.filename else f"Error: {error}",
            aside=True,
        )
        sys.exit(1)
