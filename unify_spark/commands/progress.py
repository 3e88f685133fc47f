"""Says what long work is doing. Only a terminal shows it."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress

from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from unify_spark.engine.jvm import task_progress
from unify_spark.report.text import printable

_log = logging.getLogger("unify_spark")


class _Display(logging.Handler):
    """Steps replace one another on the progress line; warnings are printed above it."""

    def __init__(self, progress: Progress, verbose: bool) -> None:
        super().__init__()
        self._progress, self._verbose = progress, verbose
        self.task = progress.add_task("Starting", tasks="")

    def emit(self, record: logging.LogRecord) -> None:
        message = printable(record.getMessage())
        if record.levelno >= logging.WARNING or self._verbose:
            self._progress.console.out(f"unify-spark: {message}", highlight=False)
        self._progress.update(self.task, description=message)


@contextmanager
def showing_progress(verbose: bool) -> Iterator[None]:
    console = Console(stderr=True)
    progress = Progress(
        SpinnerColumn(),
        TextColumn("{task.description} {task.fields[tasks]}", markup=False),
        TimeElapsedColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
        disable=not console.is_terminal,
    )
    display, finished = _Display(progress, verbose), threading.Event()

    def count_tasks() -> None:
        while console.is_terminal and not finished.wait(1):
            with suppress(Exception):  # Spark may be starting or stopping.
                done, total = task_progress() or (0, 0)
                progress.update(display.task, tasks=f"({done}/{total} tasks)" if total else "")

    level = _log.level
    _log.setLevel(logging.DEBUG if verbose else logging.INFO)
    _log.addHandler(display)
    threading.Thread(target=count_tasks, daemon=True).start()
    try:
        with progress if console.is_terminal else nullcontext():
            yield
    finally:
        finished.set()
        _log.removeHandler(display)
        _log.setLevel(level)
