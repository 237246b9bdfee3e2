"""Text as people save it: byte-order marks, UTF-16, legacy code pages and any line ending."""

import codecs
import io
import re
from contextlib import suppress
from typing import IO

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HEAD_BYTES = 4096
AS_WINDOWS_1252 = "platofp-legacy"  # what to do with bytes that are not UTF-8


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    # Numbers and known column names are ASCII, so a wrong guess at the code page can only garble names.
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


codecs.register_error(AS_WINDOWS_1252, _as_windows_1252)


def detect_encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even = head[0::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 3:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def is_legacy(head: bytes) -> bool:
    """Whether a text that starts with these bytes is in some code page, and not in Unicode."""
    try:
        codecs.getincrementaldecoder(detect_encoding(head[:_HEAD_BYTES]))().decode(head)
    except UnicodeDecodeError:
        return True
    return False


def open_text(stream: IO[bytes], head: bytes) -> io.TextIOWrapper:
    """Decode a stream that starts with the bytes `head`. Every line ending reads as a newline."""
    return io.TextIOWrapper(stream, encoding=detect_encoding(head[:_HEAD_BYTES]), errors=AS_WINDOWS_1252)


def decode_text(content: bytes) -> str:
    return open_text(io.BytesIO(content), content).read()


def decode_xml(content: bytes) -> tuple[str, bool]:
    """The text, and whether it is in a code page that it declares."""
    declared = re.match(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w-]+)""", content)
    if declared and is_legacy(content) and not declared[1].lower().startswith(b"utf"):
        with suppress(LookupError, UnicodeDecodeError):
            return content.decode(declared[1].decode()), True
    return decode_text(content), False
