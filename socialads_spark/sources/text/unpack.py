"""From a file's bytes to UTF-8. Its name gives the compression, and a mark or flag the encoding."""

import io
import json
import lzma
import zipfile
import zlib
from functools import partial
from typing import Any

import pyarrow as pa

from socialads_spark.errors import InputError
from socialads_spark.sources.files.formats import UNDECODED
from socialads_spark.sources.limits import check_text_size

_CHUNK_BYTES = 1 << 22


def _only_member(packed: io.BytesIO) -> Any:
    archive = zipfile.ZipFile(packed)
    names = [name for name in archive.namelist() if name[-1] != "/" and "__MACOSX/" not in name]
    if len(names) != 1:
        raise InputError("the archive does not hold a single table. Unpack it, and give that file.")
    return archive.open(names[0])


_CODECS = {"gz": "gzip", "bz2": "bz2", "zst": "zstd", "lz4": "lz4"}
OPENERS: dict[str, Any] = {"xz": lzma.open, "zip": _only_member} | {
    suffix: partial(pa.input_stream, compression=codec) for suffix, codec in _CODECS.items()
}
# zipfile raises RuntimeError for a password.
_DAMAGE = (EOFError, OSError, RuntimeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)


def unpack(data: bytes, file_name: str, table: str, earlier_bytes: int = 0) -> bytes:
    """`earlier_bytes` is what the table's other files came to."""
    if not (data and (opener := OPENERS.get(file_name.rpartition(".")[2].lower()))):
        return data
    unpacked = io.BytesIO()
    try:
        with opener(io.BytesIO(data)) as stream:
            while unpacked.write(stream.read(_CHUNK_BYTES)):
                check_text_size(table, earlier_bytes + unpacked.tell())
    except _DAMAGE as error:
        raise InputError(
            f"the compressed data is cut short or damaged ({error}). Fetch the file again; or, if "
            "it was packed with a long window (zstd --long), unpack it first."
        ) from None
    return unpacked.getvalue()


def as_utf8(data: bytes, encoding: str | None) -> bytes:
    """Bytes that are not in the encoding become UNDECODED, which is refused where it is read."""
    if not data.isascii() or b"\0" in data:
        text = data.decode(json.detect_encoding(data), "replace")  # by its byte-order mark
        if encoding and UNDECODED in text:  # one flag serves all tables, of which some are Unicode
            try:
                text = data.decode(encoding)
            except (LookupError, ValueError) as error:
                raise InputError(f"--encoding {encoding} does not fit: {error}.") from None
        data = text.replace("\ufeff", "").encode()
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data
