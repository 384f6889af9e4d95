"""What the commands print. Users' text is never read as markup or as terminal codes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table
from rich.text import Text

from cogstate._evaluation.study import Evaluation
from cogstate._evaluation.tables import TextTable, estimation_table, forecast_table


def _text(text: str) -> Text:
    return Text("".join(c if c.isprintable() or c == "\n" else "?" for c in text))


def say(text: str, *, aside: bool = False) -> None:
    Console(stderr=aside).print(_text(text), soft_wrap=True)


@contextmanager
def progress_bar(title: str, total: int) -> Iterator[Callable[[str], None]]:
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True)) as bar:
        task = bar.add_task(title, total=total)
        yield lambda _name: bar.advance(task)


def show_table(table: TextTable) -> None:
    shown = Table(title=table.title, box=box.SIMPLE_HEAD, title_justify="left", pad_edge=False)
    for name in table.header:
        words = name in ("Participant", "Forecast", "Method")
        shown.add_column(name, justify="left" if words else "right", overflow="fold")
    for row in table.rows:
        shown.add_row(*map(_text, row))
    Console().print(shown)


def show_results(evaluation: Evaluation) -> None:
    summary = evaluation.summary
    show_table(estimation_table(summary))
    show_table(forecast_table(summary))
    noted: dict[str, list[str]] = {}
    for name, scores in summary["participants"].items():
        for note in scores["notes"]:
            noted.setdefault(note, []).append(name)
    for note, people in noted.items():
        others = f" and {len(people) - 5} more" if len(people) > 5 else ""
        say(f"Note ({', '.join(people[:5])}{others}): {note}")
    show_skipped(evaluation.skipped)


def show_skipped(skipped: dict[str, str]) -> None:
    for name, reason in skipped.items():
        say(f"Not analysed ({name}): {reason}")
