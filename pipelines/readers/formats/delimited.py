"""CSV and its relatives, read as text. What the text means is settled elsewhere, as it is for Parquet."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import dropwhile, islice, takewhile

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pacsv
import pyarrow.fs as pafs

from ...core.errors import InputError
from ..cells.names import count_matches
from .encoding import choose_encoding
from .file import HeaderFinder

DELIMITERS = ("\t", ";", "|", ",")  # commas last: they also occur inside numbers
COMPRESSIONS = {rb"\x1f\x8b": "gzip", rb"BZh[1-9]1AY&SY": "bz2", rb"\x28\xb5\x2f\xfd": "zstd"}
OTHER_FORMATS = {
    b"ARROW1": "an Arrow file",
    b'{"': "JSON",
    b"[{": "JSON",
}
HEAD = 1 << 18  # bytes from which the dialect is guessed
JUDGED_LINES = 200
COMMENT = re.compile(r'"?#[\s#=*-]|\s*$')  # or an empty line
FIGURES = re.compile(r"[\W_TZ]*\d[\d\W_TZ]*")  # a number, a date or a time

csv.field_size_limit(2**31 - 1)  # the default refuses a cell of over 128 kB, and there is no setting for one reader


@dataclass(frozen=True)
class Dialect:
    compression: str | None
    encoding: str
    delimiter: str
    header_lines: int  # the header and any titles above it
    names: list[str]
    warnings: list[str]


def sniff(
    filesystem: pafs.FileSystem,
    path: str,
    encoding: str | None,
    searched: int,
    wanted: Sequence[str],
    find_header: HeaderFinder,
) -> Dialect:
    """The first accent is looked for in `searched` bytes, as it may come long after the head."""
    head = _head(filesystem, path, None)
    compression = next((name for magic, name in COMPRESSIONS.items() if re.match(magic, head)), None)
    if compression:
        head = _head(filesystem, path, compression)
    for magic, kind in OTHER_FORMATS.items():
        if head.startswith(magic):
            raise InputError(f"{path} is {kind}. Save it as CSV or Parquet.")
    sample = head
    if head.isascii() and HEAD <= len(head) < searched:
        with filesystem.open_input_stream(path, compression=compression) as stream:
            blocks = islice(iter(lambda: stream.read(HEAD), b""), searched // HEAD)
            telling = dropwhile(bytes.isascii, blocks)
            sample += b"".join(islice(telling, 2))  # the first may end with its first accent
    encoding, warnings = choose_encoding(sample, encoding, path)
    text = head.decode(encoding, "replace").replace("\x1a", "")
    if re.search("[\x00-\x08]", text):
        raise InputError(f"{path} is neither Parquet nor text. Save it as CSV or Parquet.")
    skipped, lines = _first_lines(text, is_cut=len(head) >= HEAD)
    stated = re.match(r'"?sep=(.)', text)  # Excel's own hint
    delimiter = stated[1] if stated else max(DELIMITERS, key=lambda each: _agreement(lines, each, wanted))
    rows = _rows(lines, delimiter)
    if not rows:
        return Dialect(compression, encoding, delimiter, 0, [], warnings)
    last, names = find_header([[cell.strip() for cell in row] for _, row in rows])
    _require_no_rows_within([cell for _, row in rows[: last + 1] for cell in row], delimiter)
    return Dialect(compression, encoding, delimiter, skipped + rows[last][0], names, warnings)


def read_delimited(
    filesystem: pafs.FileSystem, path: str, dialect: Dialect, columns: dict[str, int], size: int
) -> Iterator[pa.Table]:
    """Trimmed text of the columns at these positions, about `size` characters at a time."""
    stream = filesystem.open_input_stream(path, compression=dialect.compression)
    with io.TextIOWrapper(stream, dialect.encoding) as text:
        for _ in range(dialect.header_lines):
            text.readline()
        while chunk := text.read(size) + text.readline():
            if chunk.count('"') % 2:
                for _ in range(100):  # a cell may span lines, but a lone inch mark never closes
                    chunk += (line := text.readline())
                    if line.count('"') % 2:
                        break
            table = _parse(chunk.replace("\x1a", ""), dialect, sorted(set(columns.values())))
            yield pa.table({name: pc.utf8_trim_whitespace(table[str(i)]) for name, i in columns.items()})


def _head(filesystem: pafs.FileSystem, path: str, compression: str | None) -> bytes:
    """The first bytes, and more of them if the lines are as long as a wide table's can be."""
    with filesystem.open_input_stream(path, compression=compression) as stream:
        head: bytes = stream.read(HEAD)
        return head if max(head.count(b"\n"), head.count(b"\r")) > 10 else head + stream.read(64 * HEAD)


def _first_lines(text: str, is_cut: bool) -> tuple[int, list[str]]:
    """The number of comment lines at the top, and some whole lines below them."""
    lines = io.StringIO(text, newline=None).readlines()
    if is_cut and len(lines) > 1:
        lines.pop()
    skipped = next((index for index, line in enumerate(lines) if not COMMENT.match(line)), 0)
    if skipped and any(map(FIGURES.fullmatch, re.split(r"[\t;|,]", lines[skipped]))):
        # That may be a row of data already, with the header as the last comment.
        skipped = max((index for index in range(skipped) if lines[index].strip()), default=0)
    return skipped, lines[skipped : skipped + JUDGED_LINES]


def _parse(chunk: str, dialect: Dialect, positions: list[int]) -> pa.Table:
    width, ragged = len(dialect.names), []

    def set_apart(row: pacsv.InvalidRow) -> str:
        ragged.append(row.text)
        return "skip"

    schema = pa.schema([(str(position), pa.string()) for position in positions])
    # Arrow misses an opening quote that follows a space. Where quotes are doubled, that space may be within a cell.
    if '""' not in chunk:
        chunk = chunk.replace(dialect.delimiter + ' "', dialect.delimiter + '"')
    content = (chunk + "\n").encode()
    table = pacsv.read_csv(
        pa.BufferReader(content),
        pacsv.ReadOptions(use_threads=False, block_size=len(content) + 1, column_names=list(map(str, range(width)))),
        pacsv.ParseOptions(delimiter=dialect.delimiter, newlines_in_values=True, invalid_row_handler=set_apart),
        pacsv.ConvertOptions(column_types=schema, include_columns=schema.names),
    )
    if '"' in chunk and len(table) + len(ragged) < chunk.strip().count("\n") + 1:
        _require_no_quoted_rows(chunk, dialect.delimiter)
    # Spreadsheets drop or add empty cells at the end of a line. A filled cell too many means the others have shifted.
    rows = []
    for line in ragged:
        if _is_comment(line, dialect.delimiter):
            continue
        cells = next(csv.reader([line], delimiter=dialect.delimiter), [])
        if any(cell.strip() for cell in cells[width:]):
            raise InputError(
                f"The line {line[:80]!r} has {len(cells)} cells, and the header has {width}. "
                f"Put quotes around values that contain {dialect.delimiter!r}."
            )
        if sum(bool(cell.strip()) for cell in cells) > 1:  # a lone cell is a note
            rows.append({str(position): cell for position, cell in enumerate(cells)})
    return pa.concat_tables([table, pa.Table.from_pylist(rows, schema)])


def _is_comment(line: str, delimiter: str) -> bool:
    """A line such as `#12,2024-01-31,5` is a row: it has an id, a time and a value."""
    if not line.startswith("#"):
        return False
    return line[1:2].isspace() or sum(bool(re.search(r"\d", cell)) for cell in line.split(delimiter)[1:]) < 2


def _require_no_quoted_rows(chunk: str, delimiter: str) -> None:
    """A cell may span lines. But if it never ends, or those look like rows, a stray quote has swallowed them."""
    lines = io.StringIO(chunk).readlines()
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 0
    for cells in reader:
        first, *others = lines[start : reader.line_num]
        start = reader.line_num
        is_open = bool(others) and "".join([first, *others]).count('"') % 2 == 1
        if is_open or any(_is_like_row(line, first, cells, delimiter) for line in others):
            raise InputError(
                f"The quote in the line {first.strip()[:80]!r} is never closed within it, and would hide the rows "
                f"up to {others[-1].strip()[:80]!r}. Mend or remove the quotes in these lines."
            )


def _require_no_rows_within(headings: list[str], delimiter: str) -> None:
    """A stray quote in a title or the header makes one name of the rows below it."""
    for heading in headings:
        if any(has_figures(line.split(delimiter)) for line in heading.splitlines()[1:]):
            raise InputError(f"The quote before {heading.splitlines()[0][:80]!r} is never closed. Mend that line.")


def has_figures(cells: Iterable[str]) -> bool:
    """Two at least, as a time and a value are."""
    return sum(bool(FIGURES.fullmatch(cell)) for cell in cells) > 1


def _is_like_row(line: str, first: str, row: list[str], delimiter: str) -> bool:
    """Whether the line is as wide as the row, and has figures where the row's `first` line has them."""
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    model = list(takewhile(lambda cell: "\n" not in cell, row))
    if not any(map(FIGURES.fullmatch, model)) and len(unquoted := first.replace('"', "").split(delimiter)) >= len(row):
        model = unquoted  # the quote opens before the figures
        cells = line.replace('"', "").split(delimiter)
    positions = [position for position, cell in enumerate(model) if FIGURES.fullmatch(cell)]
    if len(cells) < len(row) - 1 or not positions or len(cells) <= positions[-1]:
        return False
    filled = [cells[position] for position in positions if cells[position].strip()]
    return 2 * sum(bool(FIGURES.fullmatch(cell)) for cell in filled) > len(filled)


def _rows(lines: list[str], delimiter: str) -> list[tuple[int, list[str]]]:
    """Each row that has something in it, and the number of its last line."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return [(reader.line_num, row) for row in reader if any(cell.strip() for cell in row)]


def _agreement(lines: list[str], delimiter: str, wanted: Sequence[str]) -> tuple[int, bool, int, int]:
    """How well a delimiter splits the lines: into the wanted names, into rows of one width, and outside quotes."""
    rows = _rows(lines, delimiter)
    # Titles do not count: one with a comma would pass for a row with a decimal comma.
    above = next((index for index, line in enumerate(lines) if has_figures(re.split(r"[\t;|,]", line, maxsplit=50))), 0)
    widths = Counter(len(row) for number, row in rows if number >= above)
    width, count = widths.most_common(1)[0] if widths else (0, 0)
    named = max((count_matches(wanted, row) for _, row in rows[:30]), default=0)
    torn = sum('"' in "".join(row) for _, row in rows)
    return named, width > 1, count, -torn
