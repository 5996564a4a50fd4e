"""Takes off compression, which is told by a file's first bytes and never by its name."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

import pyarrow as pa

from socialads_spark.errors import InputError
from socialads_spark.machine import size_text, total_memory
from socialads_spark.sources.text.messages import Messages

ZIP_MAGIC = b"PK\x03\x04"
MEMORY_PER_BYTE = 12  # what reading an edge list of short ids takes, for each byte of its text

_OLD_EXCEL_MAGIC = b"\xd0\xcf\x11\xe0"
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd|\x50\x2a\x4d\x18": lambda file: _arrow_stream(file, "zstd"),
    rb"\x04\x22\x4d\x18": lambda file: _arrow_stream(file, "lz4"),
}
# zipfile raises RuntimeError for a password or an unknown method.
_DAMAGE = (
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    ValueError,
    lzma.LZMAError,
    zipfile.BadZipFile,
    zlib.error,
)
_MOST_LAYERS = 3
_CHUNK_BYTES = 1 << 22
_KEPT_BYTES = 1 << 27  # a longer stream is measured first, and then unpacked again


def check_text_size(size: int, what: str, estimate: float = 0) -> None:
    """`estimate` is the whole size, where unpacking has only come as far as `size`."""
    limit = total_memory() // MEMORY_PER_BYTE
    if size > limit:
        figure = f"about {size_text(estimate)}" if estimate else size_text(size)
        raise InputError(
            f"{what} comes to {figure} of text. Text is read whole, so the limit is "
            f"{size_text(limit)}, 1/{MEMORY_PER_BYTE} of this machine's memory. Convert it to "
            "Parquet, which is read in pieces (docs/files.md shows how), or give the DataFrame "
            "that spark.read.csv makes of it."
        )


def unpack(data: bytes, messages: Messages, earlier_bytes: int = 0) -> bytes:
    """The text or workbook inside. `earlier_bytes` is what the table's other parts came to."""
    what = messages.file_name + ", with the parts before it," * bool(earlier_bytes)

    def check(size: int, estimate: float = 0) -> None:
        check_text_size(earlier_bytes + size, what, estimate and earlier_bytes + estimate)

    for _ in range(_MOST_LAYERS + 1):
        try:
            members = _contents(data, check)
        except InputError:
            raise
        except _DAMAGE as error:
            if "too much memory" in str(error):
                raise messages.error(
                    "the data was packed with a long window (zstd --long), which is not read. "
                    "Unpack it with zstd -d --long=31, and give the file that results."
                ) from error
            raise messages.error(
                f"the compressed data is cut short or damaged ({error}). "
                "Download or save the file again."
            ) from error
        if members is None:
            return data
        if len(members) != 1:
            break
        (data,) = members
    raise messages.error(
        "there is an archive that does not hold a single table. "
        "Unpack it and give the file that holds the table."
    )


def is_workbook(unpacked: bytes) -> bool:
    return unpacked.startswith((ZIP_MAGIC, _OLD_EXCEL_MAGIC))


def _arrow_stream(file: io.BytesIO, codec: str) -> pa.NativeFile:
    return pa.CompressedInputStream(pa.PythonFile(file, "r"), codec)


def _contents(data: bytes, check: Callable[..., None]) -> list[bytes] | None:
    """None where `data` is not packed; empty where it has no one obvious member."""
    for magic, opener in _STREAMS.items():
        if re.match(magic, data):
            return [_read_stream(data, opener, check)]
    if data[257:263] in (b"ustar\x00", b"ustar "):
        return []
    if not data.startswith(ZIP_MAGIC):
        return None
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check(sum(member.file_size for member in archive.infolist()))
        if _WORKBOOK_PARTS.intersection(archive.namelist()):
            return None
        # Folders and the files that macOS adds do not count.
        names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", n)]
        return [archive.read(names[0])] if len(names) == 1 else []


def _read_stream(
    data: bytes, opener: Callable[[io.BytesIO], Any], check: Callable[..., None]
) -> bytes:
    """No stream states its length in a way that can be trusted, so it is counted."""
    chunks, size = [], 0
    with opener(packed := io.BytesIO(data)) as stream:
        while chunk := stream.read(_CHUNK_BYTES):
            size += len(chunk)
            check(size, size * len(data) / packed.tell())
            if size <= _KEPT_BYTES:
                chunks.append(chunk)
    if size <= _KEPT_BYTES:
        return b"".join(chunks)
    with opener(io.BytesIO(data)) as stream:
        return bytes(stream.read(size))
