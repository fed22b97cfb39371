"""The encoding of a text file: the one that is stated, or UTF-8, or else chardet's guess."""

import codecs
import re
from collections.abc import Iterable

from ...core.errors import InputError

USUAL = "utf-8-sig"  # with any byte that is not UTF-8 read as cp1252
# Those that tables are saved in. Among all that chardet knows, a few names would often fit an obscure one best.
ENCODINGS = [
    *("utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "iso8859_2", "koi8_r", "cp866"),
    *("cp874", "cp932", "euc_jp", "gb18030", "big5hkscs", "cp949"),
]
LEAST_CONFIDENCE = 0.04  # a lone name such as España gets less, and fits several code pages alike
CELL = re.compile(rb'[^,;\t\r\n"]+')


def choose_encoding(head: bytes, stated: str | None, path: str) -> tuple[str, list[str]]:
    """From the first bytes of a file. A warning goes with any guess."""
    is_wide = b"\0" in head  # UTF-16 or UTF-32, whatever code page is stated for the other files
    if head.startswith(codecs.BOM_UTF8):
        return USUAL, []
    if not is_wide and (stated or "\ufffd" not in head.decode("utf-8", "replace")[:-1]):
        return stated or USUAL, []
    import chardet

    # Only these cells tell code pages apart, and figures and repeats would drown them.
    telling = b" ".join(cell for cell in dict.fromkeys(CELL.findall(head)) if not _is_utf8(cell))
    guess = chardet.detect(head if is_wide else telling, include_encodings=ENCODINGS, compat_names=False)
    encoding = guess["encoding"] if guess["encoding"] and guess["confidence"] > LEAST_CONFIDENCE else "cp1252"
    warnings = [] if is_wide else [_warning(path, encoding, telling.decode(encoding, "replace")[:40])]
    return USUAL if encoding == "cp1252" else encoding, warnings


def cp1252_warnings(blocks: Iterable[bytes], path: str) -> list[str]:
    """For a file whose first bytes passed for UTF-8: a warning if any later ones will be read as cp1252."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for block in blocks:
            decoder.decode(block)
    except UnicodeDecodeError as error:
        word = next(match[0] for match in CELL.finditer(error.object) if match.end() > error.start)
        return [_warning(path, "cp1252", word.decode("cp1252", "replace")[:40])]
    return []


def error_handler(encoding: str, otherwise: str) -> str:
    return "nightcast-cp1252" if encoding == USUAL else otherwise


def _warning(path: str, encoding: str, example: str) -> str:
    return f"{path} is not UTF-8 and is read as {encoding}. If `{example}` looks wrong, set `data.encoding`."


def _is_utf8(text: bytes) -> bool:
    return "\ufffd" not in text.decode("utf-8", "replace")


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    if re.match(rb"[\x80-\xff]{4}|(\x83.){2}", error.object[error.start : error.start + 4]):  # \x83 leads katakana
        raise InputError(
            "The text is not UTF-8, and too little of it shows its code page. Save it as UTF-8, or set "
            "`data.encoding`, such as to cp1251 (Cyrillic), cp932 (Japanese), gb18030 (Chinese) or cp949 (Korean)."
        )
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# The first accent of a Windows file may come long after any sample, so the choice is made byte by byte.
codecs.register_error("nightcast-cp1252", _as_cp1252)
