"""Bytes to text: compression, byte-order marks, UTF-16 and Windows code pages."""

from __future__ import annotations

import codecs
import gzip
import io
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
    """Text with plain newlines. Without a mark or a stated encoding: UTF-8, else Windows-1252."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    for candidate in [marked or encoding] if marked or encoding else _likely_encodings(content):
        try:
            text = content.decode(str(candidate))
        except LookupError:
            raise InputError(f"{source}: unknown encoding {candidate!r}; try 'utf-8' or 'cp1252'") from None
        except UnicodeError:
            continue
        if "\x00" not in text:
            return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    raise InputError(f"{source}: cannot be read as text; save it as UTF-8, or state its encoding")


def _likely_encodings(content: bytes) -> list[str]:
    head = content[:4096]
    if b"\x00" not in head:
        return ["utf-8", "cp1252"]
    return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]


def read_text(path: PathLike) -> str:
    return decode(read_content(path, MAX_MODEL_BYTES), str(path))
