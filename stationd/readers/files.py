"""Reads a file, unpacks it if it is an archive, and decodes its text."""

import codecs
import gzip
import io
import re
import sys
import zipfile
import zlib
from pathlib import Path

from stationd.errors import InputError

MAX_BYTES = 128 << 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip


def check_size(size: int, state: str = "") -> None:
    if size > MAX_BYTES:
        raise InputError(f"is over {MAX_BYTES >> 20} MiB{state}; export a shorter period")


def read_file(path: Path | str) -> bytes:
    try:
        with sys.stdin.buffer if str(path) == "-" else Path(path).open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    check_size(len(data))
    return data


def unpack(data: bytes) -> list[bytes]:
    """Returns the files in a gzip or zip archive. A workbook stays packed, but its size is checked too."""
    try:
        if data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
            check_size(len(data), " when unpacked")
        if not is_zip(data):
            return [data]
        archive = zipfile.ZipFile(io.BytesIO(data))
        check_size(sum(member.file_size for member in archive.infolist()), " when unpacked")
        if "[Content_Types].xml" in archive.namelist():
            return [data]
        wanted = re.compile(r"(?i)(?!__MACOSX).*\.(csv|tsv|txt|json|jsonl|xml)")
        # Only the declared size is read, so a member that understates its size cannot fill the memory.
        parts = [
            archive.open(m).read(m.file_size) for m in archive.infolist() if wanted.fullmatch(m.filename)
        ]
    except (OSError, EOFError, RuntimeError, ValueError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"is a damaged or locked archive ({error})") from None
    if not parts or "mimetype" in archive.namelist():
        raise InputError("holds no CSV, JSON or XML file; save the table as CSV or .xlsx")
    return parts


def is_zip(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("stationd.windows", _as_windows)


def decode(data: bytes) -> str:
    """Bytes that are not UTF-8 count as Windows-1252. A wrong code page can spoil a name, never a digit."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old or locked Excel workbook; save it as CSV or .xlsx, without a password")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) // 3:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    text = data.decode(encoding, "replace") if encoding else data.decode("utf-8", "stationd.windows")
    if text.startswith("%PDF") or len(re.findall(r"[\x00-\x08]", text[:2000])) > 20:
        raise InputError("is not text; export it as CSV, .xlsx or JSON")
    return text.replace("\ufeff", "").replace("\0", "")
