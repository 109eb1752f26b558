"""Read text however it was saved, and write files without risking the ones they replace."""

from __future__ import annotations

import codecs
import os
import re
import time
import tomllib
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from epiuq.aliases import Attributes
from epiuq.errors import EpiuqError

PathLike = str | os.PathLike[str]
MAX_FILE_BYTES = 20_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        with open(Path(path).expanduser(), "rb") as file:
            size = os.fstat(file.fileno()).st_size
            data = file.read(max(size, MAX_FILE_BYTES) + 1) if size <= limit else b""
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise EpiuqError(f"{path}: cannot be read ({cause}). Check the path.") from None
    if size > limit or len(data) > max(size, MAX_FILE_BYTES):
        raise EpiuqError(f"{path}: larger than the limit of {limit // 10**6} MB.")
    return data


def _detect_encoding(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    even = data[:2000:2].count(0)
    odd = data[1:2000:2].count(0)
    if 8 * (even + odd) > len(data[:2000]):
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def decoded(data: bytes, path: PathLike, encoding: str | None = None) -> str:
    """Return the text with plain line ends. Bytes that are not Unicode read as Windows-1252."""
    try:
        text = data.decode(encoding) if encoding else data.decode(_detect_encoding(data), "replace")
    except (UnicodeError, LookupError, TypeError) as error:
        raise EpiuqError(f"{path}: cannot be read as {encoding} ({error}).") from None
    if "\0" in text:
        raise EpiuqError(f"{path}: not a text file. Save it as UTF-8 text.")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: PathLike, limit: int = MAX_FILE_BYTES) -> str:
    return decoded(read_bytes(path, limit), path)


def parse_toml(text: str, path: PathLike) -> Attributes:
    try:
        return tomllib.loads(text.replace("\xa0", " "))
    except RecursionError:
        raise EpiuqError(f"{path}: lists or tables are nested too deeply.") from None
    except ValueError as error:
        where = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(where[1]) - 1] if where else ""
        hint = "Expressions, and keys with brackets or non-ASCII letters, go in straight quotes."
        if re.search("[“”‘’]", line):
            hint = "Replace the curly quotes by straight ones."
        raise EpiuqError(f"{path}: not valid TOML: {error}. {hint}") from None


def renamed(source: Path, target: Path) -> None:
    """Windows refuses while either is open, as it often is for a moment in a virus scanner."""
    for pause in (0.02, 0.1, 0.5):
        try:
            source.replace(target)
            return
        except PermissionError:
            time.sleep(pause)
    source.replace(target)


@contextmanager
def replacing(path: PathLike, is_durable: bool = True) -> Iterator[Path]:
    """Give a path beside ``path`` to write to; it takes the target's place only on success."""
    target = Path(path).expanduser()
    partial = target.parent / f".{uuid.uuid4().hex}.partial"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        if is_durable:
            with open(partial, "rb+") as file:
                os.fsync(file.fileno())
        renamed(partial, target)
    except OSError as error:
        raise EpiuqError(
            f"{target}: cannot be written ({error.strerror or error}); any earlier file is "
            "intact. Check the folder, its permissions and the free space, and close any program "
            "that has the file open."
        ) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")
