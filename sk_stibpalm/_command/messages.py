"""The command's errors, warnings and progress, worded for somebody who does not program."""

import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TextIO

INSTALL_HINT = 'Install the libraries for image files with: pip install "sk_stibpalm[images]"'

# Patterns in the estimator's messages, and their replacements. They are applied in this order.
_REWORDINGS = {
    r"Pass init=np\.fft\.fftshift\(kernel\)": "Move its centre to the middle of the --kernel file",
    r"pass init=kernel\[::-1, ::-1\]": "turn the --kernel file by 180 degrees",
    r"(Subtract that) first: init=\S.*\.clip\(0\)": r"\1 from the --kernel file",
    r"as init with update_kernel=False": "with --kernel",
    r"Maximum number of iterations \d+ reached\. Increase it to improve convergence": (
        "The sharpening stopped before it had settled. If it looks rough, raise --smoothing"
    ),
    r"varying=True": "--varying",
    r"The 'init' kernel": "The kernel",
    r"the first kernel": "the --kernel",
    r"\bkernel_size\b": "--kernel-size",
    r"\balpha\b(?! channel|=)": "--smoothing",
}
_PYTHON_SYNTAX = re.compile(r"\w=|[a-z]_[a-z]|\binit\b|\w\(")


def reword(text: str) -> str:
    """Rewrite a message of the estimator, with the command's options for Python's arguments."""
    for pattern, replacement in _REWORDINGS.items():
        text = re.sub(pattern, replacement, text)
    first_sentence, *advice = re.split(r"(?<=\.) (?=[A-Z])", text)
    # Any other advice about arguments is of no use at a command line.
    useful = [sentence for sentence in advice if not _PYTHON_SYNTAX.search(sentence)]
    return " ".join([first_sentence, *useful])


def join_names(names: Sequence[str]) -> str:
    """Return "a, b and c", without repeats."""
    *others, last = dict.fromkeys(names)
    return f"{', '.join(others)} and {last}" if others else last


def describe_error(error: Exception) -> str:
    """Return the text that tells a user what went wrong, and if possible what to do."""
    if isinstance(error, MemoryError):
        return "There is not enough memory for it. Crop it or scale it down."
    if isinstance(error, ImportError):
        return f"{error}. {INSTALL_HINT}"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return str(error) or type(error).__name__


@contextmanager
def progress(label: str) -> Iterator[Callable[[str], None]]:
    """Yield a function that shows a stage's name and the time so far, on a terminal only."""
    if not sys.stderr.isatty():
        yield lambda stage: None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    text = TextColumn("{task.description}", markup=False)
    columns = SpinnerColumn("line"), text, TimeElapsedColumn()
    label = _printable(label, sys.stderr)
    with Progress(*columns, console=Console(stderr=True), transient=True) as display:
        task = display.add_task(label)
        yield lambda stage: display.update(task, description=f"{label}: {stage}", refresh=True)


def _printable(text: str, stream: TextIO) -> str:
    """Escape the characters that the stream cannot encode, which a file's name may hold."""
    encoding = stream.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def say(line: str, stream: TextIO) -> None:
    print(_printable(line, stream), file=stream, flush=True)
