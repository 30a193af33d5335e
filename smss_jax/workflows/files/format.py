"""What the user says about a file, and the limits on its size."""

from dataclasses import dataclass

MAX_BYTES = 100_000_000
"""For a file, and for a workbook once unpacked."""
MAX_ROWS = 1_000_000
MAX_COLUMNS = 16_384
MAX_CELLS = 10_000_000

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class Format:
    """Each field is the flag of the same name. None means that it is found from the file."""

    sheet: str | None = None
    """A name, or a position from 1."""
    encoding: str | None = None
    separator: str | None = None
    """One character, or tab, space, comma or semicolon."""
    decimal: str | None = None
    date_format: str | None = None
    """As for `strptime`, with %q for the quarter; or excel, or unix."""
    skip_rows: int | None = None
    header: bool | None = None
    """--header or --no-header: whether a row names the columns."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(
                f"--separator must be one character, 'tab' or 'space', not {self.separator!r}."
            )
        if self.skip_rows is not None and self.skip_rows < 0:
            raise ValueError(f"--skip-rows must be 0 or more, not {self.skip_rows}.")
        if self.date_format not in (None, "excel", "unix") and "%" not in str(self.date_format):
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
