"""From a path to bytes and text, within stated limits."""

import codecs
import contextlib
import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

MOST_BYTES = 256 << 20  # Of a file, and of what a compressed one unpacks to.
MOST_ARCHIVES, MOST_MEMBERS = 2, 10_000
_BESIDE_A_TABLE = re.compile(r"(?i)readme|licen[cs]e|disclaimer|\.(pdf|md|html?|docx?|png|jpe?g)$")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What a damaged archive raises, by the layer that notices.
ARCHIVE_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, NotImplementedError)


@contextlib.contextmanager
def naming(source: Any) -> Iterator[None]:
    """Put the file's name before the message of any `ValueError`."""
    try:
        yield
    except ValueError as error:
        if not isinstance(source, str | os.PathLike):
            raise
        raise ValueError(f"{os.fspath(source)}: {error}") from None


def _limited(stream: Any, most: int, what: str) -> bytes:
    pieces, size = [], 0
    while piece := stream.read(1 << 20):
        pieces.append(piece.encode() if isinstance(piece, str) else piece)
        if (size := size + len(piece)) > most:
            raise ValueError(f"{what} more than the limit of {most >> 20} MB: split it")
    return b"".join(pieces)


def read_bytes(source: Any, most: int = MOST_BYTES) -> bytes:
    return read_named(source, most)[0]


def read_named(source: Any, most: int = MOST_BYTES) -> tuple[bytes, str]:
    """The content and name of a path or an open file. A gzip file, or a zip archive of one table, is unpacked."""
    if hasattr(source, "read"):
        data = _limited(source, most, "the file is")
    elif isinstance(source, str | os.PathLike):
        with open(os.path.expanduser(source), "rb") as stream:
            if os.fstat(stream.fileno()).st_size > most:
                raise ValueError(f"the file is more than the limit of {most >> 20} MB: split it")
            data = _limited(stream, most, "the file is")
    else:
        raise ValueError(f"expected a path or an open file, but got a {type(source).__name__}")
    name = os.path.basename(source if isinstance(source, str | os.PathLike) else str(getattr(source, "name", "")))
    try:
        for _ in range(MOST_ARCHIVES + 1):
            if data.startswith(b"\x1f\x8b"):
                data = _limited(gzip.GzipFile(fileobj=io.BytesIO(data)), most, "the file unpacks to")
            elif data.startswith(b"PK\x03\x04") and (unzipped := _unzipped(data, most)):
                data, name = unzipped[0], f"{name} {unzipped[1]}"
            else:
                return data, name
    except ARCHIVE_ERRORS as error:
        raise ValueError(f"the file is a damaged or encrypted archive ({error}): save or download it again") from None
    raise ValueError(f"the file has archives nested deeper than the limit of {MOST_ARCHIVES}: unpack it")


def _unzipped(data: bytes, most: int) -> tuple[bytes, str] | None:
    """The one table in a zip archive, with its name, or None if the archive is a workbook."""
    if data.count(b"PK\x01\x02") > MOST_MEMBERS:
        raise ValueError(f"the archive holds more than the limit of {MOST_MEMBERS:,} files: unpack the one to read")
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = [x for x in archive.infolist() if not x.is_dir() and not re.search(r"(^|/)(__MACOSX|\.)", x.filename)]
    if sum(member.file_size for member in archive.infolist()) > most:
        raise ValueError(f"the file unpacks to more than the limit of {most >> 20} MB: split it")
    # Python unpacks the other methods without a bound on the memory.
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in archive.infolist()):
        raise ValueError("the archive is not compressed by the usual method, deflate: unpack it")
    if "[Content_Types].xml" in archive.namelist():
        return None
    tables = [x for x in members if not _BESIDE_A_TABLE.search(x.filename)] or members
    if len(tables) != 1:
        names = ", ".join(member.filename for member in tables[:8])
        raise ValueError(f"the archive holds {len(tables)} tables ({names:.200}), and not one: unpack the one to read")
    return _limited(archive.open(tables[0]), most, "the file unpacks to"), os.path.basename(tables[0].filename)


def decode(data: bytes, encoding: str | None = None) -> tuple[str, str | None]:
    """The text, and the code page if that had to be guessed."""
    guessed = None
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None) or _unmarked_utf16(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding must be a name such as 'cp1252' or 'gbk', but got {encoding!r:.80}") from None
    except UnicodeError as error:
        if encoding is not None:
            raise ValueError(f"the file is not valid {encoding} ({error}): give --encoding (encoding=)") from None
        guessed = _code_page(data)
        text = data.decode(guessed, errors="replace")
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise ValueError("the file is not text: save it as CSV or xlsx")
    return text, guessed


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) * 5 < min(len(data), 4096) or even == odd:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _code_page(data: bytes) -> str:
    """Tables are mostly digits, which misleads detection by statistics, so the two usual cases are tested first."""
    foreign = b"\n".join(re.findall(rb"[^\n\x80-\xff]{0,40}[\x80-\xff][^\n]{0,200}", data[: 1 << 20])[:200])
    as_utf8 = foreign.decode(errors="replace")
    if len(re.findall("[\x80-\ufffc]", as_utf8)) > 2 * as_utf8.count("\ufffd"):  # UTF-8, but for stray bytes.
        return "utf-8"
    if re.search("期权|到期|行权|执行|认购|认沽|看涨|看跌", foreign.decode("gb18030", errors="ignore")):
        return "gb18030"
    if not re.search(rb"[\x80-\xff]{3}", foreign):  # Western text has its accents one or two at a time.
        return "cp1252"
    import charset_normalizer

    best = charset_normalizer.from_bytes(foreign).best()
    return "cp1252" if best is None or best.encoding.startswith("utf") else best.encoding
