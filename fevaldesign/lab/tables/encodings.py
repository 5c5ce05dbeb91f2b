"""Text as editors and spreadsheets save it."""

import codecs
import unicodedata
from collections.abc import Collection

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = [f"cp{page}" for page in [1252, 1250, 1251, 1253, 1254, 1257, 932, 936, 949, 950]]
_CODE_PAGES += ["cp850", "mac_roman"]


def wide_encoding(data: bytes) -> str | None:
    """Return the UTF-16 or UTF-32 encoding of ``data``, by its byte order mark or zero bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:200]
    if start.count(0) > len(start) // 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if 0 in start[:2]:  # one ASCII letter, then another script
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return None


def decode(data: bytes, names: Collection[str] = (), errors: str = "strict") -> str:
    """Return the text of ``data``. ``errors`` says what to do with damaged UTF-16 or UTF-32.

    What is not Unicode is read in the code page that spells most of ``names``. Digits and ASCII
    names are the same in all code pages.
    """
    if encoding := wide_encoding(data):
        return data.decode(encoding, errors)
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:  # the start of the file, which holds its header, decides
        return data.decode(_code_page(data[: 2**20], names), "replace")


def _code_page(data: bytes, names: Collection[str]) -> str:
    def folded(text: str) -> str:
        return unicodedata.normalize("NFKC", text).casefold()

    def names_found(page: str) -> int:
        text = folded(data.decode(page, "replace"))
        return sum(name in text for name in foreign)

    # A code page seldom spells valid UTF-8, so more of that than of stray bytes points to UTF-8.
    text = data.decode("utf-8", "replace")
    not_ascii = len(text) - len(text.encode("ascii", "ignore"))
    pages = ["utf-8"] if not_ascii > 2 * text.count("\ufffd") else []
    foreign = [folded(name) for name in names if not name.isascii()]
    return max(pages + _CODE_PAGES, key=names_found)
