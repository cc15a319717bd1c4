"""What goes to the terminal: results on stdout, and warnings and progress on stderr."""

import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any, NoReturn

import click

from rsjax.cli.startup import drop_damaged

# Exit statuses. The first is for a fit that did not converge, or for rows that failed.
FELL_SHORT = 1
BAD_INPUT = 2
INTERRUPTED = 130
LOG_INTERVAL = 5.0  # Seconds between lines of progress, when stderr is not a terminal.
SHOW_CURSOR = "\x1b[?25h"

Report = Callable[[str, float, float], None]


def printable(text: str) -> str:
    """Replace control characters with spaces, so that users' text cannot command the terminal."""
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
def interruptible() -> Iterator[None]:
    """Make Ctrl-C end the process with status 130, unless a search stops and reports its best fit.

    `KeyboardInterrupt` lets the work tidy up, but is not safe everywhere. An extension module that
    is being imported may crash on it, or turn it into another error. Python drops one that is
    raised in a finaliser or a callback of the garbage collector, and JAX has such a callback. And
    Python's own exit may crash while XLA is still compiling on another thread.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or not callable(signal.getsignal(signal.SIGINT)):
        yield  # Leave the handler alone: a background job, for example, ignores Ctrl-C.
        return
    pressed = False

    def on_signal(_: int, frame: FrameType | None) -> None:
        nonlocal pressed
        pressed = True
        while frame and not frame.f_code.co_filename.startswith("<frozen importlib"):
            frame = frame.f_back
        context = click.get_current_context(silent=True)
        if frame or not (context and context.parent):  # In an import, or outside any command.
            _exit_interrupted()
        raise KeyboardInterrupt

    def on_unraisable(unraisable: Any) -> None:
        if not isinstance(unraisable.exc_value, KeyboardInterrupt):
            sys.__unraisablehook__(unraisable)
            return
        # Python discarded the interrupt, so send it again once this callback has returned.
        again = threading.Timer(0.02, signal.raise_signal, [signal.SIGINT])
        again.daemon = True
        again.start()

    sys.unraisablehook = on_unraisable
    signal.signal(signal.SIGINT, on_signal)
    try:
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # Nothing is left to stop.
    except SystemExit as ending:
        if pressed:
            _exit_now(FELL_SHORT if ending.code == FELL_SHORT else INTERRUPTED)
        raise
    except BaseException:
        if pressed:
            _exit_interrupted()
        raise


def _exit_interrupted() -> NoReturn:
    """Print "interrupted" and exit, restoring the cursor that a progress bar may have hidden."""
    with suppress(OSError):
        os.write(2, f"{SHOW_CURSOR * os.isatty(2)}error: interrupted.\n".encode())
    _exit_now(INTERRUPTED)


def _exit_now(status: int) -> NoReturn:
    """End the process without waiting for its other threads."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError, RuntimeError):
            stream.flush()
    os._exit(status)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning once, as a line without its place in the source."""
    seen = set()

    def display(message: Warning | str, *_: Any, **__: Any) -> None:
        text = str(message)
        if text.startswith("Error reading persistent compilation cache"):
            drop_damaged(text)  # JAX itself never replaces an entry that a kill truncated.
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
    """Yield `report(stage, done, total)`, which draws a bar, or logs a line now and then."""
    if not sys.stderr.isatty():
        yield _log_reporter()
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


def _log_reporter() -> Report:
    last = time.monotonic()

    def report(stage: str, done: float, total: float) -> None:
        nonlocal last
        if time.monotonic() - last >= LOG_INTERVAL:
            last = time.monotonic()
            say(f"{stage}: {min(done / total, 1):.0%}")

    return report
