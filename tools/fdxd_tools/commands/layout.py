"""Output that suits a pipe, a wide terminal and a serial console alike."""

from collections.abc import Iterator

from rich import box
from rich.cells import cell_len
from rich.console import Console, ConsoleDimensions, ConsoleOptions, RenderResult
from rich.table import Table

_UNLIMITED_WIDTH = 100_000
_GAP = 3  # cells between two columns


class PlainConsole(Console):
    """Shows text as it is, and breaks lines only for a terminal: in a pipe that would defeat `grep`."""

    def __init__(self, stderr: bool = False) -> None:
        super().__init__(stderr=stderr, highlight=False, markup=False, emoji=False)

    @property  # type: ignore[misc]  # nothing sets it
    def size(self) -> ConsoleDimensions:
        size = super().size
        return size if self.is_terminal else size._replace(width=_UNLIMITED_WIDTH)


class PlainTable:
    """The first column is aligned to the left and the others, which hold numbers, to the right.

    No cell is ever split. What does not fit the terminal follows in a further table, with the first column.
    """

    def __init__(self, *titles: str) -> None:
        self._titles = titles  # of the columns
        self._rows: list[tuple[str, ...] | None] = []  # None ends a section

    def add_row(self, *cells: str) -> None:
        self._rows.append(cells + ("",) * (len(self._titles) - len(cells)))

    def add_section(self) -> None:
        self._rows.append(None)

    def _width(self, column: int) -> int:
        cells = [row[column] for row in (self._titles, *self._rows) if row]
        return max(cell_len(line) for cell in cells for line in cell.split("\n"))

    def _parts(self, room: int) -> Iterator[list[int]]:
        """The columns of each table."""
        part = [0]
        for column in range(1, len(self._titles)):
            width = sum(self._width(each) + _GAP for each in part) + self._width(column)
            if width > room and len(part) > 1:
                yield part
                part = [0]
            part.append(column)
        yield part

    def __rich_console__(self, _console: Console, options: ConsoleOptions) -> RenderResult:
        for index, columns in enumerate(self._parts(options.max_width)):
            table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
            for column in columns:
                if column:
                    table.add_column(self._titles[column], justify="right", no_wrap=True)
                else:
                    table.add_column(self._titles[column], overflow="fold")
            for row in self._rows:
                if row is None:
                    table.add_section()
                else:
                    table.add_row(*(row[column] for column in columns))
            if index:
                yield ""
            yield table
