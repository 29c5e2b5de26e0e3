"""Decoding the text files that users write, however their editor or spreadsheet saved them."""

import os
import re
from pathlib import Path

from antn_lightning.errors import InputError

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_UNICODE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
MAX_MODEL_BYTES, MAX_MODEL_ROWS = 2**28, 2_000_000
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")


def read_text(path: str | Path, max_bytes: int) -> str:
    """Return the text of a UTF-8, UTF-16, UTF-32 or Windows-1252 file, with \\n line ends."""
    try:
        with Path(path).expanduser().open("rb") as file:
            size = os.fstat(file.fileno()).st_size  # 0 for a pipe
            data = file.read(max_bytes + 1) if size <= max_bytes else b""
    except (OSError, ValueError, RuntimeError) as error:
        raise cannot_read(path, error) from error
    if max(size, len(data)) > max_bytes:
        raise InputError(
            f"{path} is larger than {max_bytes:,} bytes, the limit for this kind of file. "
            "Check that it is the file you meant."
        )
    if data.startswith(b"\x89HDF"):
        raise InputError(f"{path} is an HDF5 file. Save the one data set that you want as text.")
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding).rstrip("\x1a")  # DOS tools end a file with Ctrl-Z.
        except UnicodeDecodeError:
            continue
        if not _CONTROL.search(text):
            return re.sub(r"\r\r\n|\r\n?|[\x85\u2028\u2029]", "\n", text.replace("\ufeff", ""))
    raise InputError(f"{path} is not a text file. Save it as plain text or CSV, in UTF-8.")


def require_few_rows(count: int, source: str) -> None:
    """Refuse a model that is too long to read."""
    if count > MAX_MODEL_ROWS:
        raise InputError(
            f"{source} has more than {MAX_MODEL_ROWS:,} lines, edges or terms, which is the limit. "
            "Merge like terms, and drop the smallest."
        )


def cannot_read(path: str | Path, error: Exception) -> InputError:
    """Return the error for a file that could not be opened."""
    if isinstance(error, FileNotFoundError):
        return InputError(f"{path} does not exist. A relative path starts from {Path.cwd()}.")
    if isinstance(error, IsADirectoryError):
        return InputError(f"{path} is a folder. Give the path of a file.")
    cause = getattr(error, "strerror", None) or error
    return InputError(f"cannot read {path}: {cause}. Check the path and its permissions.")


def plain(text: str) -> str:
    """Replace the minus signs and spaces of word processors by those of ASCII."""
    if text.isascii():
        return text
    text = re.sub(r"[\u200b-\u200f\u2060]", "", text)
    return re.sub(r"[\u2010-\u2013\u2212]", "-", re.sub(r"[\xa0\u2009\u202f\u3000]", " ", text))


def _encodings(data: bytes) -> list[str]:
    """Return the encodings to try. Without a mark, the zero bytes of ASCII give the width."""
    for encoding in _UNICODE:
        if data.startswith("\ufeff".encode(encoding)):
            return [encoding]
    if b"\0" not in data:
        return ["utf-8", "cp1252"]
    zero = [data[k::4].count(0) > len(data[k::4]) / 2 for k in range(4)]
    if zero[1] and zero[2]:
        return ["utf-32-le" if zero[3] else "utf-32-be"]
    if zero[0] != zero[1]:
        return ["utf-16-le" if zero[1] else "utf-16-be"]
    return []
