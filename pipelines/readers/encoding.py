"""The encoding of a text file. A few names say little about a code page, so a guess is made only if it is clear."""

import codecs
import re
from collections.abc import Iterable

from charset_normalizer import from_bytes

from ..core.errors import InputError
from .alphabets import other_latin_readings

USUAL = "utf-8-sig"  # with any byte that is not UTF-8 read as cp1252
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    b"\xff\xfe": "utf-16",
    b"\xfe\xff": "utf-16",
}
CODE_PAGES = ["cp1251", "koi8_r", "cp866", "cp932", "euc_jp", "gb18030", "cp950", "euc_kr"]
CODE_PAGES += ["cp1253", "cp1255", "cp1256", "cp874"]
WORD = re.compile(rb"[A-Za-z\x80-\xff]+")
LEAST_EVIDENCE = 8  # bytes
CLEAR_LEAD = 0.2  # in charset-normalizer's measure of how like a language the text is


def choose_encoding(head: bytes, stated: str | None, path: str) -> tuple[str, list[str]]:
    """From the first bytes of a file. A warning goes with any guess."""
    if marked := next((name for mark, name in BYTE_ORDER_MARKS.items() if head.startswith(mark)), None):
        return marked, []
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be", []
    if head.startswith(codecs.BOM_UTF8):
        return USUAL, []
    if stated or "\ufffd" not in head.decode("utf-8", "replace")[:-1]:
        return stated or USUAL, []
    encoding, example = _guess_code_page(head)
    return USUAL if encoding == "cp1252" else encoding, [_warning(path, encoding, example)]


def cp1252_warnings(blocks: Iterable[bytes], path: str) -> list[str]:
    """For a file whose first bytes passed for UTF-8: a warning if any later ones will be read as cp1252."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for block in blocks:
            decoder.decode(block)
    except UnicodeDecodeError as error:
        word = next(match[0] for match in WORD.finditer(error.object) if match.end() > error.start)
        return [_warning(path, "cp1252", word.decode("cp1252", "replace")[:40])]
    return []


def error_handler(encoding: str, otherwise: str) -> str:
    return "nightcast-cp1252" if encoding == USUAL else otherwise


def _warning(path: str, encoding: str, example: str) -> str:
    return f"{path} is not UTF-8 and is read as {encoding}. If `{example}` looks wrong, set `data.encoding`."


def _guess_code_page(head: bytes) -> tuple[str, str]:
    """The code page, and a few words as it reads them."""
    lines = head[: max(head.rfind(b"\n"), head.rfind(b"\r"))] or head  # the last may end within a character
    words = [word for word in dict.fromkeys(WORD.findall(lines)) if not _is_utf8(word)]
    if latin := other_latin_readings(b", ".join(words)):
        if len(latin) > 1:
            raise _unclear(" or ".join(f"{page} (`{text[:40]}`)" for page, text in latin.items()))
        page, text = latin.popitem()
        return page, text[:40]
    if sum(map(_is_another_script, words)) <= 0.3 * len(words):
        return "cp1252", b", ".join(words[:3]).decode("cp1252", "replace")
    cells = [cell for cell in dict.fromkeys(re.split(rb"[,;\t\r\n\"]", lines)) if not cell.isascii()]
    sample = b" ".join(cells[:2000])
    matches = [match for match in from_bytes(b" ".join([sample] * 4), cp_isolation=CODE_PAGES) if match.chaos < 0.15]
    matches.sort(key=lambda match: -match.coherence)
    is_clear = len(matches) == 1 or (len(matches) > 1 and matches[0].coherence - matches[1].coherence >= CLEAR_LEAD)
    if is_clear and len(sample) >= LEAST_EVIDENCE and len(matches[0].could_be_from_charset) == 1:
        return matches[0].encoding, cells[0].decode(matches[0].encoding, "replace")[:40]
    readings = [f"{each.encoding} (`{cells[0].decode(each.encoding, 'replace')[:20]}`)" for each in matches[:4]]
    raise _unclear(" or ".join(readings))


def _is_utf8(word: bytes) -> bool:
    return "\ufffd" not in word.decode("utf-8", "replace")


def _is_another_script(word: bytes) -> bool:
    """Accents stand among plain letters. Other scripts have none, or one as the second byte of a character."""
    high = sum(byte > 127 for byte in word)
    western = word.decode("cp1252", "replace")
    is_short_word = high < min(4, len(word)) and western.isalpha() and western[1:].islower() and "ƒ" not in western
    return high > 1 and 2 * high >= len(word) and not is_short_word and len(western.strip("€£°\xa0")) > 1


def _unclear(readings: str) -> InputError:
    return InputError(
        "The text is not UTF-8, and too little of it shows its code page. Save it as UTF-8, or set `data.encoding`, "
        f"such as to {readings or 'cp1251 (Cyrillic), cp932 (Japanese), gb18030 (Chinese) or cp949 (Korean)'}."
    )


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    if re.match(rb"[\x80-\xff]{4}|(\x83.){2}", error.object[error.start : error.start + 4]):  # \x83 leads katakana
        raise _unclear("")
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# The first accent of a Windows file may come long after any sample, so the choice is made byte by byte.
codecs.register_error("nightcast-cp1252", _as_cp1252)
