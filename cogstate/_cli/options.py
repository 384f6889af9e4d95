"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

_FILES = "Reading the study"

Study = Annotated[Path, Argument(help="A CSV, TSV or xlsx file, or a folder with one a person.")]
States = Annotated[str, Option(help="The columns of self-reports, as a,b.")]
Inputs = Annotated[str, Option(help="The columns of inputs, as c,d.")]
Scale = Annotated[
    str, Option(metavar="MIN:MAX:STEP", help="The rating scale, or one a state: a=0:100:5,b=1:7:1.")
]
TrainReports = Annotated[int | None, Option(metavar="N", min=1, help="Train up to the Nth report.")]
TrainUntil = Annotated[
    str | None, Option(metavar="TIME", help="Train up to the last report by this time.")
]
Horizons = Annotated[str, Option(help="How many steps ahead to forecast reliance.")]
Bias = Annotated[float, Option(min=0, help="How far a report may be off beyond rounding (0-1).")]
Window = Annotated[int, Option(min=0, help="How many past values of reliance to use.")]
Seed = Annotated[int, Option(min=0, help="The seed of all random draws.")]
Out = Annotated[Path, Option(metavar="DIR", help="The folder for the results.")]


def _reading(text: str, metavar: str) -> Any:
    return Option(help=text, metavar=metavar, rich_help_panel=_FILES)


Period = Annotated[float | None, _reading("Resample an event log to this step.", "SECONDS")]
Reports = Annotated[Path | None, _reading("A second table that holds the self-reports.", "PATH")]
ParticipantColumn = Annotated[str, _reading("The column that names the person.", "NAME")]
TimeColumn = Annotated[str, _reading("The column of times.", "NAME")]
RelianceColumn = Annotated[str, _reading("The column of reliance.", "NAME")]
Sheet = Annotated[str | None, _reading("The sheet, if several have the columns.", "NAME")]
Encoding = Annotated[str | None, _reading("The text encoding, such as cp1250.", "NAME")]
Decimal = Annotated[str | None, _reading("The decimal mark, if a file is ambiguous.", "MARK")]


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def horizons(text: str) -> list[int]:
    if not all(name.isdecimal() and int(name) > 0 for name in names(text)):
        raise ValueError(f"--horizons takes numbers of steps, as in 15,30, not {text!r}")
    return sorted({int(name) for name in names(text)})


def scales(text: str, states: list[str]) -> dict[str, list[float]]:
    """Read one scale for all states, one for each in order, or one for each by name."""
    parts = [part.rpartition("=") for part in names(text)]
    try:
        values = [[float(number) for number in scale.split(":")] for _, _, scale in parts]
    except ValueError:
        raise ValueError(f"--scale takes MIN:MAX:STEP, as in 0:100:5, not {text!r}") from None
    keys = [name.strip() for name, _, _ in parts]
    if keys and all(keys):
        return dict(zip(keys, values, strict=True))
    if any(keys) or len(values) not in (1, len(states)):
        raise ValueError(f"--scale takes one scale, or one for each of {states}, not {text!r}")
    return dict(zip(states, values * len(states), strict=False))
