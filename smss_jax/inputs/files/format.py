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
    """Return whether a text is a finite number."""
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def zone_named(name: str) -> zoneinfo.ZoneInfo:
    """Return the zone that --time-zone names, in any case."""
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
    """Return the names of all time zones. They are cached, since listing them reads the disk."""
    return sorted(zoneinfo.available_timezones())


@dataclass(frozen=True)
class FileFormat:
    """Say how a file is written, where `read_file` cannot find that out or finds it wrongly.

    Each argument is the command's flag of the same name, by which messages call it. None means
    that it is found from the file.

    Args:
        sheet: A workbook's sheet, by its name or by its position from 1, such as "2".
        encoding: The encoding of a text file, such as "cp1252".
        separator: What separates cells: one character, "tab", "space", "comma" or "semicolon".
        decimal: The decimal mark, "." or ",".
        date_format: A pattern as for `strptime`, with %q for the quarter; or "excel",
            "excel1904" or "unix" for dates that are written as numbers.
        skip_rows: How many rows lie above the table.
        header: Whether a row names the columns.
        time_zone: An IANA name such as "Europe/Berlin". The times are on that clock, or are
            converted to it if they have offsets from UTC.
        frequency: Which rows to keep where a file mixes several kinds of date: "yearly",
            "quarterly", "monthly", "weekly" or "daily".
        weeks: How weeks are numbered: "iso" (Monday to Sunday) or "cdc" (Sunday to Saturday).
        less_than: What a cell such as <1 stands for: a number such as "0", "half" of its bound,
            or "gap". Without it such a cell is refused.

    Raises:
        ValueError: An argument has a value that is not valid.

    Examples:
        >>> with open("rain.csv", "w") as file:
        ...     print("day;rain", "01/02/2024;1,5", "02/02/2024;<1", sep="\\n", file=file)
        >>> written = smss.FileFormat(date_format="%d/%m/%Y", decimal=",", less_than="half")
        >>> table = smss.read_file("rain.csv", written)
        >>> str(table.index[0].date()), table.numbers("rain").tolist()
        ('2024-02-01', [1.5, 0.5])
    """

    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    skip_rows: int | None = None
    header: bool | None = None
    time_zone: str | None = None
    frequency: str | None = None
    weeks: str | None = None
    less_than: str | None = None

    def __post_init__(self) -> None:
        """Refuse a field whose value is not valid, by the name of its flag."""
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
