"""What the user says about a file, and the limits on its size."""

import difflib
import functools
import math
import zoneinfo
from dataclasses import dataclass

MAX_BYTES = 100_000_000
"""For a file, and for a workbook once unpacked."""
MAX_ROWS = 1_000_000
MAX_COLUMNS = 16_384
MAX_CELLS = 10_000_000

FREQUENCIES = ("yearly", "quarterly", "monthly", "weekly", "daily")

NUMBERED_DATES = ("excel", "excel1904", "unix")
"""The values of --date-format that are no pattern."""

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def _is_finite(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def zone_named(name: str) -> zoneinfo.ZoneInfo:
    """The zone that --time-zone names, in any case."""
    known = {each.casefold(): each for each in _zone_names()}
    wanted = name.strip().replace(" ", "_").casefold()
    if wanted in known:
        return zoneinfo.ZoneInfo(known[wanted])
    close = [each for each in known if each.endswith(f"/{wanted}")]
    close = close or difflib.get_close_matches(wanted, known, 1, 0.8)
    raise ValueError(
        f"--time-zone {name!r} is not known. "
        + (f"Did you mean {known[close[0]]}? " if close else "")
        + "Give an IANA name such as Europe/Berlin, America/New_York or UTC."
    )


@functools.cache
def _zone_names() -> list[str]:
    return sorted(zoneinfo.available_timezones())


@dataclass(frozen=True)
class FileFormat:
    """Each field is the flag of the same name. None means that it is found from the file."""

    sheet: str | None = None
    """A name, or a position from 1."""
    encoding: str | None = None
    separator: str | None = None
    """One character, or tab, space, comma or semicolon."""
    decimal: str | None = None
    date_format: str | None = None
    """As for `strptime`, with %q for the quarter; or excel, excel1904 or unix."""
    skip_rows: int | None = None
    header: bool | None = None
    """--header or --no-header: whether a row names the columns."""
    time_zone: str | None = None
    """An IANA name such as Europe/Berlin: the clock that the times are on, or are converted to."""
    frequency: str | None = None
    """Which dates to keep where a file has several kinds: one of `FREQUENCIES`."""
    weeks: str | None = None
    """How weeks are numbered: iso (Monday to Sunday) or cdc (Sunday to Saturday)."""
    less_than: str | None = None
    """What a cell such as <1 stands for: a number, half (of its bound) or gap."""

    def __post_init__(self) -> None:
        if self.time_zone is not None:
            zone_named(self.time_zone)
        if self.frequency not in (None, *FREQUENCIES):
            raise ValueError(
                f"--frequency must be one of {', '.join(FREQUENCIES)}, not {self.frequency!r}."
            )
        if self.weeks not in (None, "iso", "cdc"):
            raise ValueError(f"--weeks must be 'iso' or 'cdc', not {self.weeks!r}.")
        if self.less_than not in (None, "half", "gap") and not _is_finite(str(self.less_than)):
            raise ValueError(
                f"--less-than must be a number, 'half' or 'gap', not {self.less_than!r}."
            )
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(
                f"--separator must be one character, 'tab' or 'space', not {self.separator!r}."
            )
        if self.skip_rows is not None and self.skip_rows < 0:
            raise ValueError(f"--skip-rows must be 0 or more, not {self.skip_rows}.")
        if self.date_format not in (None, *NUMBERED_DATES) and "%" not in str(self.date_format):
            raise ValueError(
                "--date-format must be a pattern such as '%d/%m/%Y', or 'excel' or 'unix', not "
                f"{self.date_format!r}."
            )

    @property
    def delimiter(self) -> str | None:
        """The separator as a character."""
        return None if self.separator is None else _SEPARATORS.get(self.separator, self.separator)


def check_size(size: int = 0, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
    """Refuse a file of more bytes, rows, columns or cells than the limits."""
    for count, limit, text in (
        (size, MAX_BYTES, f"{MAX_BYTES / 1e6:g} MB of data"),
        (rows, MAX_ROWS, f"{MAX_ROWS:,} rows"),
        (columns, MAX_COLUMNS, f"{MAX_COLUMNS:,} columns"),
        (cells, MAX_CELLS, f"{MAX_CELLS:,} cells"),
    ):
        if count > limit:
            raise ValueError(
                f"The file holds more than {text}, which is the limit. Save only the rows and "
                "columns that you need."
            )
