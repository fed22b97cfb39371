"""Telling data from what lies beside it in a folder, where a file's name leaves that open."""

import re
import zipfile
from collections.abc import Collection, Sequence
from pathlib import PurePosixPath

import pyarrow.fs as pafs

from ..formats.delimited import DELIMITERS, HEAD, has_figures
from ..formats.file import File
from ..formats.workbook import SIGNATURES, Workbook
from .header import find_header


def _endings(names: str) -> re.Pattern[str]:
    return re.compile(rf"\.({'|'.join(names.split())})$", re.IGNORECASE)


NEVER_DATA = _endings(
    "md rst pdf docx? pptx? odt rtf html? png jpe?g gif svg ya?ml toml ini cfg conf env lock log out err "
    r"py pyc ipynb r sql sh ps1 bat js css md5 sha\d* crc sig asc"
)
BINARY_DATA = _endings(
    "feather arrows? ipc orc avro pkl pickle h5 hdf5? nc dta sav sas7bdat xpt rds rda rdata dbf mat np[yz] "
    "gz gzip bz2 zst xz lz4 7z rar tar tgz"
)
COPY = re.compile(r"(\.(bak|backup|old|orig|xz|zip|7z)|~)$", re.IGNORECASE)  # after the name of the original
MARKUP = re.compile(r"\s*[\[{<]")
DATE = re.compile(r"\d{4}[-/.]\d\d?\b|\b\d\d?[-/.]\d\d?[-/.]\d\d|\b(19|20)\d\d[01]\d[0-3]\d\b|\b1\d{9}(000)?\b")
LEAST_DATES = 5  # in JSON or XML that does not show the config's columns. A description of an export has fewer


def holds_data(filesystem: pafs.FileSystem, file: File, columns: Sequence[str], read: Collection[str]) -> bool:
    """`columns` are the config's time and targets, if there is a config. `read` are the names of the data files."""
    name = PurePosixPath(file.path).name
    if NEVER_DATA.search(re.sub(r"(\.\d+)?(\.gz)?$", "", name)):  # with what a rotated log adds
        return False
    if COPY.search(name) and COPY.sub("", name) in read:
        return False
    if BINARY_DATA.search(name):
        return True
    with filesystem.open_input_file(file.path) as stream:
        if name.lower().endswith(".zip") and zipfile.is_zipfile(stream):
            members = (
                PurePosixPath(member.filename).name for member in zipfile.ZipFile(stream).infolist() if member.file_size
            )
            return any(member not in read and not NEVER_DATA.search(member) for member in members)
        head = stream.read_at(min(HEAD, file.size), 0)
    if head.startswith(SIGNATURES):
        sheets = Workbook(filesystem, file.path, find_header).tables()
        return any(has_figures(map(str, row)) for sheet in sheets for row in sheet.rows[:200])
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").decode("latin-1")  # enough to see UTF-16's digits
    if re.search("[\x01-\x08]", text):  # a database beside the data is likely to be the tracker's, or the delivery's
        return head.startswith(b"PAR1") or "." not in name or name.lower().endswith(".txt")
    return _has_records(text, columns) if MARKUP.match(text) else _is_table(text.splitlines())


def _has_records(text: str, columns: Sequence[str]) -> bool:
    """JSON or XML with many dates, or with a figure after the names of two of the columns."""
    filled = sum(bool(re.search(rf"\b{re.escape(name)}\W{{1,12}}\d", text, re.IGNORECASE)) for name in columns)
    return filled > 1 or len(DATE.findall(text)) >= LEAST_DATES


def _is_table(lines: list[str]) -> bool:
    """Lines of one width, or a line of figures."""
    lines = [line for line in lines if line.strip()]
    for delimiter in DELIMITERS:
        if len(lines) > 2 and delimiter in lines[0] and len({line.count(delimiter) for line in lines}) == 1:
            return True
    is_aligned = len(lines) > 2 and len({len(line.split()) for line in lines[1:]}) == 1
    return any(has_figures(re.split(r'[\t;|"]|,|  +' + "| " * is_aligned, line)) for line in lines)
