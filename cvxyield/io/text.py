"""Files as streams of text: compression, byte-order marks, UTF-16 and Windows code pages."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from cvxyield.errors import InputError
from cvxyield.files import PathLike, read_bytes, reading
from cvxyield.limits import MAX_MODEL_BYTES

_BLOCK = 2**23
_PACKINGS: dict[bytes, tuple[str, Callable[..., Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh91AY": ("bzip2", bz2.open),
    b"\xfd7zXZ": ("xz", lzma.open),
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]|[\x00\x81\x8d\x8f\x90\x9d]")


class Source:
    """A file's unpacked content, which can be read more than once and is never held whole.

    `limit` is on its size, packed or not.
    """

    def __init__(self, path: PathLike, limit: int) -> None:
        self.path = Path(path)
        self.name = str(path)
        self._limit = limit
        # A pipe can be read only once.
        self._piped = None if self.path.is_file() else read_bytes(path, limit)
        with self.open() as stream:
            self.head = stream.read(4096)
            self.is_plain = isinstance(stream, io.BufferedReader)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with reading(self.path, self._limit), ExitStack() as stack:
            stream: Any = stack.enter_context(
                self.path.open("rb") if self._piped is None else io.BytesIO(self._piped)
            )
            head = stream.read(8)
            packing = "zip"
            stream.seek(0)
            try:
                for mark, (name, unpack) in _PACKINGS.items():
                    if head.startswith(mark):
                        packing = name
                        stream = stack.enter_context(unpack(stream))
                yield _only_member(stream, stack) if head.startswith(b"PK\x03\x04") else stream
            except (
                gzip.BadGzipFile,
                zipfile.BadZipFile,
                EOFError,
                zlib.error,
                lzma.LZMAError,
            ) as error:
                raise InputError(
                    f"{self.name}: the {packing} data is damaged ({error}); fetch or pack it again"
                ) from None

    def chunks(self) -> Iterator[bytes]:
        with self.open() as stream:
            size = 0
            while chunk := stream.read(_BLOCK):
                size += len(chunk)
                if size > self._limit:
                    raise InputError(
                        f"{self.name}: unpacks to more than the limit of {self._limit:,} bytes; "
                        "use a part of it"
                    )
                yield chunk

    def survey(
        self, encoding: str | None, check_lines: Callable[[int], None] = lambda _: None
    ) -> str:
        """Read the whole file once, and return its encoding.

        A byte-order mark goes before a stated encoding.
        """
        known = next((name for mark, name in _MARKS if self.head.startswith(mark)), encoding)
        known = known or _unmarked_utf16(self.head)
        if self._decodes(known or "utf-8", check_lines):
            return known or "utf-8"
        if (
            known
            or any(map(_NOT_WESTERN.search, self.chunks()))
            or not self._decodes("cp1252", check_lines)
        ):
            raise InputError(
                f"{self.name}: cannot be read as text; save it as UTF-8, or state its encoding"
            )
        warnings.warn(
            f"{self.name}: is not UTF-8, so it was read as Windows-1252; "
            "if that is wrong, state its encoding",
            stacklevel=2,
        )
        return "cp1252"

    def _decodes(self, encoding: str, check_lines: Callable[[int], None]) -> bool:
        try:
            "".encode(encoding)
            decoder = codecs.getincrementaldecoder(encoding)()
            lines = 0
            for text in map(decoder.decode, self.chunks()):
                if "\x00" in text:
                    return False
                lines += text.count("\n") or text.count("\r")
                check_lines(lines)
            decoder.decode(b"", final=True)
        except LookupError:
            raise InputError(
                f"{self.name}: unknown encoding {encoding!r}; try 'utf-8' or 'cp1252'"
            ) from None
        except UnicodeError:
            return False
        return True

    def blocks(self, encoding: str) -> Iterator[str]:
        """Yield whole lines, with plain newlines, some megabytes at a time."""
        with self.open() as stream, io.TextIOWrapper(stream, encoding) as text:
            while block := text.read(_BLOCK):
                # Files that were joined keep their marks.
                yield (block + text.readline()).replace("\ufeff", "").rstrip("\x1a")


def _only_member(stream: IO[bytes], stack: ExitStack) -> IO[bytes]:
    """Open the one file in a zip archive. Any other archive, such as a workbook, stays as it is."""
    if zipfile.is_zipfile(stream):
        archive = stack.enter_context(zipfile.ZipFile(stream))
        members = [
            item
            for item in archive.infolist()
            if not item.is_dir() and "__MACOSX" not in item.filename
        ]
        is_encrypted = any(item.flag_bits & 1 for item in members)
        if len(members) == 1 and not is_encrypted:
            return stack.enter_context(archive.open(members[0]))
    stream.seek(0)
    return stream


def _unmarked_utf16(head: bytes) -> str | None:
    if head.count(0) <= len(head) // 10:
        return None
    if head[1::2].count(0) > head[::2].count(0):
        return "utf-16-le"
    return "utf-16-be"


def read_text(path: PathLike) -> str:
    source = Source(path, MAX_MODEL_BYTES)
    return "".join(source.blocks(source.survey(None)))
