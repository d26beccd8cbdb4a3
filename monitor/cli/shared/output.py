"""Prints messages, JSON and tables. Users' text is printed as text, never as markup or escapes."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import NoReturn

import msgspec
import typer

BAD_INPUT = 2  # the exit code
MAX_LISTED = 20  # notes or skipped rows printed for one file
_MAX_UNWRAPPED_WIDTH = 20  # columns up to this wide, such as numbers, are never wrapped


def printable(value: object) -> str:
    """Escapes control characters, so that the text cannot control a terminal."""
    text = "-" if value is None else str(value)
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def say(*lines: str) -> None:
    """Prints a message on standard error."""
    for line in lines:
        typer.echo(printable(line), err=True)


def fail(*lines: str, code: int = BAD_INPUT) -> NoReturn:
    """Prints an error message and exits."""
    say(f"rejuv: {lines[0]}", *lines[1:])
    raise typer.Exit(code)


@contextmanager
def exit_on_value_error(prefix: str = "") -> Iterator[None]:
    """Prints the message of a ValueError, and exits with 2."""
    try:
        yield
    except ValueError as error:
        fail(f"{prefix}{error}")


@contextmanager
def progress_bars() -> Iterator[Callable[[str, float], None]]:
    """Yields a function that takes a bar's label and its share done. Nothing else may print.

    Bars are drawn only on a terminal, from the first call on, and are erased at the end.
    """
    if not sys.stderr.isatty():
        yield lambda label, share: None
        return
    from rich import progress
    from rich.console import Console

    bars = progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
    )
    task_of = cache(lambda label: bars.add_task(printable(label), total=1))

    def show(label: str, share: float) -> None:
        bars.update(task_of(label), completed=share)
        bars.start()

    try:
        yield show
    finally:
        if bars.live.is_started:
            bars.stop()


def print_json(value: object) -> None:
    """Prints one JSON document on standard output. NaN and infinities become null."""
    typer.echo(msgspec.json.format(msgspec.json.encode(value), indent=2))  # always UTF-8


def print_table(
    columns: Sequence[str], rows: Iterable[Sequence[object]], title: str | None = None
) -> None:
    """Prints a table on standard output. None shows as a dash."""
    # Imported here, because the daemon prints no table.
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0))
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(columns, *cells, strict=False)]
    for column, width in zip(columns, widths, strict=False):
        table.add_column(Text(column), overflow="fold", no_wrap=width <= _MAX_UNWRAPPED_WIDTH)
    for row in cells:
        table.add_row(*map(Text, row))
    console = Console()
    # Lines are never wrapped in a pipe. A narrow terminal overflows rather than split numbers.
    min_width = sum(min(width, _MAX_UNWRAPPED_WIDTH) + 2 for width in widths)
    console.width = max(console.width, min_width) if console.is_terminal else 1000
    if title:
        console.print(Text(printable(title), style="bold"))
    console.print(table)
    console.print()
