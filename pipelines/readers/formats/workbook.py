"""Excel and OpenDocument workbooks. A column whose cells are of one type keeps it, and any other becomes text."""

import io
import re
import zipfile
import zlib
from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from itertools import islice, product
from string import ascii_uppercase
from typing import Any

import pyarrow as pa
import pyarrow.fs as pafs
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from ...core.errors import InputError, unknown
from ..cells.names import count_matches, match_columns
from ..cells.numbers import spell_without_marks
from .file import HeaderFinder

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
ROW = re.compile(rb'<row [^>]*?\br="(\d+)')
ROW_REFERENCE = re.compile(rb'( r="[A-Z]*| ref="[A-Z]+|:[A-Z]+)(\d+)(?=[":][^<>]*>)')
FAR_COLUMN = re.compile(rb' r="([A-Z]{2,3})\d')  # beyond Z
FAR_COLUMN_REFERENCE = re.compile(rb'( r="| ref="|:)([A-Z]{2,3})(?=\d+[":][^<>]*>)')
TYPED_DATE = re.compile(r"(\d\d?)[/.-](\d\d?)[/.-]\d{2,4}\b")


@dataclass(frozen=True)
class Sheet:
    name: str
    names: list[str]
    rows: list[list[Any]]  # below the header; an empty cell is ""

    def column(self, position: int, is_id: bool = False) -> pa.Array:
        cells = [row[position] for row in self.rows]
        kinds = {type(cell) for cell in cells if cell != ""}
        if kinds and kinds <= {int, float}:
            numbers = pa.array([None if cell == "" else float(cell) for cell in cells], pa.float64())
            are_whole = all(cell == "" or (cell % 1 == 0 and abs(cell) < 2**53) for cell in cells)
            return numbers.cast(pa.int64()) if are_whole else numbers
        if kinds & {date, datetime} and _is_half_converted(cells):
            raise InputError(
                f"In column `{self.names[position]}`, the spreadsheet has left dates after the 12th as text, so it has "
                "swapped day and month in the others. Import the data again with the right date order, or give the CSV."
            )
        texts = [spell_without_marks(cell) if isinstance(cell, float) and not is_id else _text(cell) for cell in cells]
        return pa.array(texts, pa.string())


class Workbook:
    def __init__(self, filesystem: pafs.FileSystem, path: str, find_header: HeaderFinder) -> None:
        self.find_header = find_header
        with filesystem.open_input_stream(path, compression=None) as stream:
            content = io.BytesIO(stream.read())
        try:
            self.book = CalamineWorkbook.from_filelike(_without_gaps(content))
        except (CalamineError, zipfile.BadZipFile, zlib.error):
            raise InputError(
                f"{path} is a zip archive, or an Excel workbook that is damaged or has a password. "
                "Unpack it, or save it again."
            ) from None

    def tables(self) -> list[Sheet]:
        """The visible sheets that have a header and a row below it."""
        shown = (SheetTypeEnum.WorkSheet, SheetVisibleEnum.Visible)
        names = [sheet.name for sheet in self.book.sheets_metadata if (sheet.typ, sheet.visible) == shown]
        return [sheet for name in names if (sheet := self._read(name)).rows]

    def sheet(self, name: str | None, wanted: Sequence[str], enough: Sequence[str] = ()) -> Sheet:
        """The one of this name, or else the only one with the wanted columns, or with those that are `enough`."""
        if name is not None:
            found = match_columns([name], self.book.sheet_names)
            if not found:
                raise InputError(f"{unknown('sheet', name, self.book.sheet_names)} Mend `data.sheet`.")
            return self._read(self.book.sheet_names[found[name]])
        sheets = self.tables()
        scores = [count_matches(wanted, sheet.names) for sheet in sheets]
        best = [sheet for sheet in sheets if enough and count_matches(enough, sheet.names) == len(enough)]
        best = best or [sheet for sheet, score in zip(sheets, scores, strict=True) if score == max(scores)]
        if len(best) > 1:
            names = ", ".join(sheet.name for sheet in best)
            raise InputError(f"Several sheets could hold the data: {names}. Set `data.sheet` to one, or to a list.")
        return best[0] if best else Sheet("", [], [])

    def _read(self, name: str) -> Sheet:
        try:
            sheet = self.book.get_sheet_by_name(name)
            rows: list[list[Any]] = sheet.to_python(skip_empty_area=False)
        except CalamineError as error:
            raise InputError(f"Cannot read the sheet `{name}`: {error}. Save the workbook again.") from None
        for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
            for row in rows[top + 1 : bottom + 1] if left == right else ():  # a label merged down holds for each row
                row[left : left + 1] = rows[top][left : left + 1]
        margin = sheet.start[1] if sheet.start else 0
        rows = [[cell.strip() if isinstance(cell, str) else cell for cell in row[margin:]] for row in rows]
        rows = [row for row in rows if row.count("") < len(row)]
        if not rows:
            return Sheet(name, [], [])
        last, names = self.find_header([[_text(cell) for cell in row] for row in rows[:200]])
        return Sheet(name, names, [row for row in rows[last + 1 :] if not _is_note(row)])


def _without_gaps(content: io.BytesIO) -> io.BytesIO:
    """calamine allocates every cell of an .xlsx sheet up to the last, so a stray one far off costs gigabytes."""
    if not content.getvalue().startswith(SIGNATURES[0]):
        return content
    source = zipfile.ZipFile(content)
    sheets = {name: source.read(name) for name in source.namelist() if re.match(r"xl/worksheets/.*xml$", name)}
    closed = {name: _renumbered(xml) for name, xml in sheets.items()}
    if closed != sheets:
        with zipfile.ZipFile(content := io.BytesIO(), "w") as target:
            for name in source.namelist():
                target.writestr(name, closed.get(name) or source.read(name))
    content.seek(0)
    return content


def _renumbered(xml: bytes) -> bytes:
    rows = [int(number) for number in ROW.findall(xml)]
    if rows and rows[-1] > 2 * len(rows) + 10_000:
        xml = ROW_REFERENCE.sub(lambda match: b"%s%d" % (match[1], max(bisect(rows, int(match[2])), 1)), xml)
    columns = sorted(int(name, 36) for name in set(FAR_COLUMN.findall(xml)))  # in base 36, names keep their order
    names = (bytes(letters) for count in (2, 3) for letters in product(ascii_uppercase.encode(), repeat=count))
    closed = list(islice(names, len(columns)))
    if columns and columns[-1] > 2 * int(closed[-1], 36):
        xml = FAR_COLUMN_REFERENCE.sub(lambda match: match[1] + closed[bisect(columns, int(match[2], 36), 1) - 1], xml)
    return xml


def _is_note(row: list[Any]) -> bool:
    return row.count("") == len(row) - 1 and isinstance(row[0], str) and bool(re.search(r"[^\W\d]{2}", row[0]))


def _text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, datetime) and not 5000 < cell.microsecond < 995_000:  # dates that were filled down drift
        return str((cell + timedelta(milliseconds=5)).replace(microsecond=0))
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(cell)


def _is_half_converted(cells: list[Any]) -> bool:
    """Opened in the wrong locale, 01/02/2024 becomes a date with day and month swapped, and 13/02/2024 stays text."""
    dates = {cell for cell in cells if isinstance(cell, date)}
    typed = [match for cell in cells if isinstance(cell, str) and (match := TYPED_DATE.match(cell))]
    could_swap = all(each.day <= 12 for each in dates) and len({each.month for each in dates}) > 1
    return could_swap and len(typed) > 1 and all(max(int(match[1]), int(match[2])) > 12 for match in typed)
