"""Bytes to text: compression, byte-order marks, UTF-16 and Windows code pages."""

from __future__ import annotations

import codecs
import gzip
import io
import re
import warnings
import zlib

from cvxyield.errors import InputError
from cvxyield.files import PathLike, read_bytes
from cvxyield.limits import MAX_MODEL_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]|[\x00\x81\x8d\x8f\x90\x9d]")


def read_content(path: PathLike, limit: int) -> bytes:
    """The file's bytes, unpacked if it is gzip. The limit applies to the unpacked size too."""
    content = read_bytes(path, limit)
    if not content.startswith(b"\x1f\x8b"):
        return content
    parts, size = [], 0
    try:
        with gzip.open(io.BytesIO(content)) as stream:
            while part := stream.read(2**24):
                parts.append(part)
                size += len(part)
                if size > limit:
                    raise InputError(f"{path}: unpacks to more than the limit of {limit:,} bytes; use a part of it")
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip data is damaged ({error}); fetch or pack it again") from None
    return b"".join(parts)


def decode(content: bytes, source: str, encoding: str | None = None) -> str:
    """Text with plain newlines. A byte-order mark goes before a stated encoding."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), encoding) or _unmarked_utf16(content)
    text: str | None
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{source}: unknown encoding {encoding!r}; try 'utf-8' or 'cp1252'") from None
    except UnicodeError:
        text = None if encoding else _western(content, source)
    if text is None or "\x00" in text:
        raise InputError(f"{source}: cannot be read as text; save it as UTF-8, or state its encoding")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _unmarked_utf16(content: bytes) -> str | None:
    head = content[:4096]
    if head.count(0) <= len(head) // 10:
        return None
    return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"


def _western(content: bytes, source: str) -> str | None:
    """Windows-1252, unless the bytes look like another script or like UTF-8 with damage."""
    if _NOT_WESTERN.search(content):
        return None
    warnings.warn(
        f"{source}: is not UTF-8, so it was read as Windows-1252; if that is wrong, state its encoding", stacklevel=2
    )
    return content.decode("cp1252")


def read_text(path: PathLike) -> str:
    return decode(read_content(path, MAX_MODEL_BYTES), str(path))
