"""Write to streams that may be closed, or unable to encode a name."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from typing import Any, TextIO

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_PYTHON_WORDS = {
    r"\bnum_(warmup|samples|chains)\b": r"--num-\1",
    r"\bslope_width\b": "--slope-width",
    r"^steps (?=must be|can be)": "--steps ",
    r"\b([Ll]ower) steps\b": r"\1 --steps",
    r"\bas in period=(\d+), season_duration=(\d+)": r"as in --period \1 --season-duration \2",
    r"^at (?=must be)": "--impact ",
    r"^(start|end)(?=, | must be)": r"--impact-\1",
    r"\bwindow with start and end\b": "window with --impact-start and --impact-end",
    r"; the impact has it in `medians` and `median_totals`": "",
    r"\bdated_at=['\"](start|end)['\"]": r"--dated-at \1",
    r"\bleap_year=True\b": "--leap-year",
    r"\b(dated|leap|season|holiday)_(at|year|duration|window)\b(?![=\]'])": r"--\1-\2",
    r"\bfamily[= ]'(\w+)'(?: or '(\w+)')?": lambda m: (
        "--family " + " or ".join(filter(None, m.groups()))
    ),
    r"\b(log|volatility|breaks|passing|overdispersion)=True\b": r"--\1",
    r"\blog='auto'": "--log auto",
    r"\btrading_days=True\b": "--trading-days",
    r"\b(holidays|seasonal)='(\w+)'": r"--\1 \2",
    r"\b(autoregressive|period)=([\d.]+)(?![\d.]*,)": r"--\1 \2",
    r"\bperiod=\(([\d., ]+)\)": lambda m: "--period " + m[1].replace(",", ""),
    r"\bmax_events\b": "--max-events",
    r"^(log|volatility) is True or False, and needs": r"--\1 needs",
    r"^(exposure|trials|slab|seed|power|shift) (?=does not apply|must be|needs|takes)": r"--\1 ",
    r"^keep (?=names)": "--keep ",
    r", pass a dict of Series, .* with a freq": ", state its frequency in Python's search_panel",
    r"^(common|aggregate|hold) (?=names|must be)": r"--\1 ",
    r"\bperiod=None\b": "--period none",
    r"\bGive a period\b": "Give --period",
    r"\bpass its values alone\b": "give --date none",
    r", or pass intercept=False\b": "",
    r"^y (?=is|has|must)": "The series ",
    r"(?<=\d) of 'y'(?= at )": "",
    r"`(trials|exposure)`": r"--\1",
    r"(?<=\d{4}-\d\d-\d\d) 00:00:00\b": "",
}


def in_flags(message: str) -> str:
    """Return a library message with flags in place of the Python arguments that it names."""
    # A whole call is for Python, and stays as it is.
    message, *call = message.partition("smss.search(")
    for pattern, words in _PYTHON_WORDS.items():
        message = re.sub(pattern, words, message)  # type: ignore[call-overload]
    return "".join([message, *call])


def _discard(stream: TextIO) -> None:
    """Send a broken stream to nowhere. Python flushes it as it exits, and would complain then."""
    with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


class _Forgiving:
    """A stream that drops what it is given once its reader has gone."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            return self._stream.write(text)
        except BrokenPipeError:
            _discard(self._stream)
            return len(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except BrokenPipeError:
            _discard(self._stream)


@contextlib.contextmanager
def closed_pipes_ignored() -> Iterator[None]:
    """Let a reader such as `head` leave early, also under the progress bar and --help."""
    errors: Any = sys.stderr and _Forgiving(sys.stderr)
    try:
        with contextlib.redirect_stderr(errors):
            yield
    finally:
        for stream in filter(None, (sys.stdout, sys.stderr)):
            with contextlib.suppress(OSError):
                _Forgiving(stream).flush()


def _write(stream: TextIO | None, text: str, exact: bool = False) -> None:
    """Write and flush text, escaping control characters and what the stream cannot encode.

    `exact` text goes to a file or a pipe unchanged, in UTF-8.
    """
    if stream is None:
        return
    try:
        if exact and hasattr(stream, "buffer") and not stream.isatty():
            stream.flush()
            stream.buffer.write(text.encode(errors="backslashreplace"))
        else:
            # A name from a file must not steer the terminal.
            text = _CONTROLS.sub(lambda m: repr(m[0])[1:-1], text)
            encoding = stream.encoding or "utf-8"
            stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError:
        _discard(stream)
        raise


def show(text: str, exact: bool = False) -> None:
    """Print on standard output. `exact` text goes to a file or a pipe unchanged, in UTF-8."""
    with contextlib.suppress(BrokenPipeError):
        _write(sys.stdout, text.rstrip("\n") + "\n", exact)


def say(message: str) -> None:
    """Print one line on standard error."""
    with contextlib.suppress(OSError):
        _write(sys.stderr, f"smss-jax: {' '.join(message.splitlines())}\n")


def note(message: str) -> None:
    """Print a note on standard error, in terms of flags."""
    say(f"note: {in_flags(message)}")


def warn(message: str) -> None:
    """Print a warning on standard error, in terms of flags."""
    say(f"warning: {in_flags(message)}")
