"""Atomic writes, and the versioned JSON envelope of everything that cvxyield stores."""

from __future__ import annotations

import errno
import json
import math
import os
import stat
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from cvxyield.errors import InputError
from cvxyield.limits import MAX_MODEL_BYTES

PathLike = str | os.PathLike[str]
_T = TypeVar("_T")
# In seconds, the waits for a file that another program holds.
_RETRIES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)


def check_writable(path: PathLike) -> None:
    """Refuse a bad destination before the long work that would fill it."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target}: is a folder; give a file name")
    if not target.parent.is_dir():
        raise InputError(f"{target}: the folder {target.parent} does not exist; create it first")


def write_atomically(path: PathLike, content: str | bytes, *, durable: bool = True) -> None:
    """Replace `path` in one step.

    `durable` also waits for the disk, which guards against power loss.
    """
    with replacing(path, durable=durable) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)


@contextmanager
def replacing(path: PathLike, suffix: str = "", *, durable: bool = True) -> Iterator[Path]:
    """A file to write, whose name ends in `suffix`, and which then takes the place of `path`."""
    check_writable(path)
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"{path}: is not a regular file; give a file name")
    scratch = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.tmp{suffix}")
    try:
        old = target.stat() if target.exists() else None
        if old:
            # Nobody else may read it while it is written, since the old file may be private.
            scratch.touch(0o600, exist_ok=False)
        yield scratch
        with open(scratch, "ab") as stream:
            if old:
                _inherit(scratch, old)
            if durable:
                sync(stream.fileno())
        _put_in_place(scratch, target)
        if durable:
            _sync_folder(target.parent)
    except OSError as error:
        raise InputError(
            f"{path}: cannot write ({error.strerror or error}); choose another place"
        ) from None
    finally:
        scratch.unlink(missing_ok=True)


def sync(file: int) -> None:
    """Wait until a file is on the disk. On macOS, `fsync` alone leaves it in the drive's cache."""
    if sys.platform == "darwin":
        import fcntl

        # Some file systems lack it.
        with suppress(OSError):
            fcntl.fcntl(file, fcntl.F_FULLFSYNC)
            return
    os.fsync(file)


def _put_in_place(scratch: Path, target: Path) -> None:
    """On Windows that fails for as long as another program, such as a scanner, holds the file."""
    for wait in _RETRIES if os.name == "nt" else ():
        with suppress(PermissionError):
            return os.replace(scratch, target)
        time.sleep(wait)
    os.replace(scratch, target)


def _inherit(path: Path, old: os.stat_result) -> None:
    """Take on the old file's permissions, and as far as this user may, its owner and group."""
    for owner in (old.st_uid, -1) if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(path, owner, old.st_gid)
            break
    with suppress(PermissionError):
        path.chmod(stat.S_IMODE(old.st_mode))


def _sync_folder(folder: Path) -> None:
    """A rename survives a power cut only once its folder is on disk.

    Windows and some file systems cannot do that.
    """
    try:
        handle = os.open(folder, os.O_RDONLY)
    except PermissionError:
        return
    try:
        os.fsync(handle)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(handle)


@contextmanager
def reading(path: PathLike, limit: int) -> Iterator[None]:
    """Check a file's size, and put any failure to read it in words."""
    try:
        size = os.path.getsize(path)
        if size > limit:
            raise InputError(
                f"{path}: {size:,} bytes is above the limit of {limit:,}; use a part of it"
            )
        yield
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the path") from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot read ({error.strerror or error}); give a readable file"
        ) from None


def read_bytes(path: PathLike, limit: int) -> bytes:
    with reading(path, limit):
        return Path(path).read_bytes()


def read_stored(path: PathLike, kind: str) -> bytes:
    """A file that begins as ours do opens at any size, so that whatever is saved opens.

    The limit only keeps another file, such as a log, from being read whole by mistake.
    """
    opening = json.dumps({"format": f"cvxyield-{kind}"}).encode().removesuffix(b"}")
    is_ours = False
    with suppress(OSError):
        if Path(path).is_file():
            with open(path, "rb") as stream:
                is_ours = stream.read(len(opening)) == opening
    return read_bytes(path, sys.maxsize if is_ours else MAX_MODEL_BYTES)


def write_document(
    path: PathLike, kind: str, version: int, body: dict[str, Any], *, durable: bool = True
) -> None:
    document = {"format": f"cvxyield-{kind}", "version": version, **body}
    write_atomically(path, json.dumps(document, allow_nan=False) + "\n", durable=durable)


def read_document(
    path: PathLike, kind: str, version: int, build: Callable[[dict[str, Any]], _T]
) -> _T:
    """Check the envelope, of any version up to `version`, then `build` the object.

    Damage becomes an `InputError`.
    """
    return parsed_document(path, read_stored(path, kind), kind, version, build)


def parsed_document(
    path: PathLike, content: bytes, kind: str, version: int, build: Callable[[dict[str, Any]], _T]
) -> _T:
    remedy = f"give a {kind} file that cvxyield saved"
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON ({error}); {remedy}") from None
    if not isinstance(document, dict) or document.get("format") != f"cvxyield-{kind}":
        raise InputError(f"{path}: not a cvxyield {kind}; {remedy}")
    if document.get("version") not in range(1, version + 1):
        raise InputError(
            f"{path}: {kind} format version {document.get('version')!r} is not "
            "known to this release, "
            f"which reads up to version {version}; upgrade cvxyield"
        )
    try:
        return build(document)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except KeyError as error:
        raise InputError(f"{path}: the {kind} lacks the key {error}; {remedy}") from None
    except (TypeError, ValueError, IndexError, AttributeError, OverflowError) as error:
        raise InputError(f"{path}: the {kind} is damaged ({error}); {remedy}") from None


def json_ready(value: Any) -> Any:
    """Plain JSON values: arrays become lists, NaN becomes null and infinity the string "inf"."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if hasattr(value, "items"):
        return {key: json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
