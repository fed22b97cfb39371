"""Telling Central European and Turkish text from Western text, when neither is UTF-8.

A few names are too little for letter frequencies. But read as cp1252 they have spellings that no Western word has,
such as `Wroc³aw`, and under the right code page all their letters are of one alphabet.
"""

import re

# Czech with Slovak, Polish, Hungarian, Croatian with Slovene, and Romanian
CENTRAL = ("áäčďéěíĺľňóôŕřšťúůýž", "ąćęłńóśźż", "áéíóöőúüű", "čćđšž", "ăâîşţ")
ALPHABETS = {
    "cp1250": CENTRAL,
    "iso8859_2": CENTRAL,
    "cp1254": ("âçğıîöşüûİ",),
}
NOT_WESTERN = re.compile(
    r"""[^\W\d]{2}[³¹º¿¼¾¶±][^\W\d] | \b£[a-z]*[ó¹êñ] | [a-z]Ÿ | \bŒ[^uidn] | \ufffd  # Polish and Romanian
      | ì\w | ñ[b-df-hj-np-tv-xz] | ø\w*[áíýè] | [áíýè]\w*ø | õr\b                    # Czech, Polish and Hungarian
      | \bÝ | \wþ | ý\w*[ýüç] | [üç]\w*ý | \wý\b | ð[ýü]                             # Turkish
    """,
    re.VERBOSE,
)


def other_latin_readings(words: bytes) -> dict[str, str]:
    """The words under each code page in which they are of one alphabet; none if they may be Western."""
    western = words.decode("cp1252", "replace")
    if not NOT_WESTERN.search(western) or 2 * sum(byte > 127 for byte in words) > len(words):
        return {}
    readings: dict[str, str] = {}
    for page, alphabets in ALPHABETS.items():
        text = words.decode(page, "replace")
        letters = {each for each in text if not each.isascii() and each not in "€°–\xa0"}
        if any(letters <= {*each, *each.upper()} for each in alphabets) and text not in (western, *readings.values()):
            readings[page] = text
    return readings
