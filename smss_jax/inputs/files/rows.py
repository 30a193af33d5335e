"""The rows of a file, held in a few arrays so that a million of them take little memory."""

from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from smss_jax.inputs.files.cells import Row, shown


@dataclass(frozen=True)
class FileRows:
    """A sequence of rows. Each array but `cells` has an element for each row."""

    cells: np.ndarray
    """The cells of all rows, one after another, and then an empty one."""
    starts: np.ndarray
    lengths: np.ndarray
    numbers: np.ndarray
    filled: np.ndarray
    """Whether any cell of the row is not empty."""

    @classmethod
    def of(cls, rows: Iterable[tuple[int, list[str]]]) -> "FileRows":
        """Collect `rows`, each of which is a row's number and its cells."""
        flat: list[str] = []
        lengths, numbers, filled = array("q"), array("q"), array("b")
        for number, cells in rows:
            flat += cells
            lengths.append(len(cells))
            numbers.append(number)
            filled.append(any(cells))
        flat.append("")
        every, counts = np.array(flat, object), np.array(lengths, np.int64)
        starts = np.cumsum(counts) - counts
        return cls(every, starts, counts, np.array(numbers), np.array(filled, bool))

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, position: int) -> Row:
        start = self.starts[position]
        cells = self.cells[start : start + self.lengths[position]]
        return Row(int(self.numbers[position]), cells.tolist())

    def __iter__(self) -> Iterator[Row]:
        return map(self.__getitem__, range(len(self)))

    def take(self, which: slice | np.ndarray) -> "FileRows":
        """Return the rows that a slice, a mask or an array of positions selects."""
        parts = (self.starts, self.lengths, self.numbers, self.filled)
        return FileRows(self.cells, *(part[which] for part in parts))

    def between(self, start: int, stop: int | None = None) -> "FileRows":
        """Return the rows from position `start` up to, but without, `stop`."""
        return self.take(slice(start, stop))

    def column(self, position: int) -> list[str]:
        """Return each row's cell at a position, which is empty where the row is shorter."""
        return self.cells[np.where(position < self.lengths, self.starts + position, -1)].tolist()

    def note_skipped(self, where: str, notes: list[str]) -> None:
        """Add to `notes` that these rows, which lie `where`, were left out, if any is filled."""
        if len(rows := self.take(self.filled)):
            first, last = rows.numbers[[0, -1]]
            which = f"row {first}" if first == last else f"rows {first} to {last}"
            notes.append(f"Skipped {which} {where}: {shown(' '.join(rows[0].filled))}.")
