"""The encoding of a text file, as chardet tells it from the file's words."""

import re

from ...core.errors import InputError

# Those that tables are saved in. Among all that chardet knows, a few names would often fit an obscure one best.
ENCODINGS = [
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "iso8859_2", "koi8_r", "cp866"),
    *("cp874", "cp932", "euc_jp", "gb18030", "big5hkscs", "cp949"),
]
WORD = re.compile(rb"(?:[\x80-\xff]\d?|[@-~])+")  # in gb18030, a digit may be the second byte of a character
LATIN_IN_UTF8 = re.compile(rb"(?=.*[a-z]{2})(?:[A-Za-z]|[\xc3-\xc5][\x80-\xbf])+")
CONTEXT = 20  # words from the start, which hint at the language


def choose_encoding(sample: bytes, stated: str | None, path: str) -> tuple[str, list[str]]:
    """Unicode shows itself, whatever is `stated` for the other files. A warning goes with any other guess."""
    is_wide = b"\0" in sample
    if not is_wide and "\ufffd" not in sample.decode(errors="replace")[:-1]:  # the last character may be cut short
        return stated if stated and sample.isascii() else "utf-8-sig", []
    import chardet

    # Figures, repeats and many plain words would drown the few that tell code pages apart.
    words = list(dict.fromkeys(WORD.findall(sample)))
    telling = b" ".join(word for place, word in enumerate(words) if place < CONTEXT or not word.isascii())
    guess = chardet.detect(sample if is_wide else telling, include_encodings=ENCODINGS, compat_names=False)
    encoding = guess["encoding"] or "utf-8"
    if encoding.startswith("utf"):
        return encoding, []
    if stated:
        return stated, []
    accented = [word for word in words if not word.isascii()]
    if any(map(LATIN_IN_UTF8.fullmatch, accented)):
        raise InputError(f"{path} is partly UTF-8 and partly in another encoding. Save all of it as UTF-8.")
    shown = b" ".join(accented).decode(encoding, "replace")[:40]
    return encoding, [f"{path} is not UTF-8 and is read as {encoding}. If `{shown}` looks wrong, set `data.encoding`."]
