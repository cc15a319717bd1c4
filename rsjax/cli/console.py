"""What goes to the terminal: results on stdout, and warnings and progress on stderr."""

import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from rsjax.cli.startup import drop_damaged

FELL_SHORT = 1
BAD_INPUT = 2
INTERRUPTED = 130
LOG_INTERVAL = 5.0

Report = Callable[[str, float, float], None]


def printable(text: str) -> str:
    """Replace the characters in users' text that a terminal would obey and not show."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def say(message: str) -> None:
    """Print a line on stderr."""
    # The stream is looked up now because a progress bar redirects it.
    click.echo(printable(message), file=sys.stderr)


def show(*sections: Iterable[str]) -> None:
    """Print a report, with a blank line between its sections."""
    text = "\n\n".join(filter(None, map("\n".join, sections)))
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    click.echo(text.encode(encoding, "replace").decode(encoding))


def show_json(document: dict[str, Any]) -> None:
    """Print strict JSON in UTF-8, with null for numbers that are not finite."""
    import orjson

    click.echo(orjson.dumps(document, lambda array: array.tolist(), orjson.OPT_INDENT_2))


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning once, as a line without its place in the source."""
    seen = set()

    def display(message: Warning | str, *_: Any, **__: Any) -> None:
        text = str(message)
        if text.startswith("Error reading persistent compilation cache"):
            drop_damaged(text)  # A kill cut an entry short, and JAX would never write it again.
        elif text not in seen and "persistent compilation cache" not in text:
            seen.add(text)
            say(f"warning: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = display
        yield


@contextmanager
def progress(stage: str) -> Iterator[Report]:
    """Give `report(stage, done, total)`: a bar on a terminal, and a line now and then in a log."""
    if not sys.stderr.isatty():
        yield _log()
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
        bars.TimeRemainingColumn(),
    )
    console = Console(stderr=True)
    with bars.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(stage, total=None)
        yield lambda name, done, total: bar.update(
            task, description=name, completed=done, total=max(done, total)
        )


def _log() -> Report:
    last = time.monotonic()

    def report(stage: str, done: float, total: float) -> None:
        nonlocal last
        if time.monotonic() - last >= LOG_INTERVAL:
            last = time.monotonic()
            say(f"{stage}: {min(done / total, 1):.0%}")

    return report
