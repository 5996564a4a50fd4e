"""The text that an id stands for, in the types that are neither text nor plain integers."""

import re
import uuid

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_CONTROL = r"[\x00-\x1f\x7f]"


def is_bytes(kind: pa.DataType) -> bool:
    plain = (pa.binary(), pa.large_binary(), pa.binary_view(), pa.uuid())
    return kind in plain or pa.types.is_fixed_size_binary(kind)


def bytes_as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Each value is judged alone, so that it reads the same in whichever batch it comes."""
    is_uuid = column.type == pa.uuid()
    if is_uuid:
        column = pa.chunked_array([chunk.storage for chunk in column.chunks], pa.binary(16))
    column = column.cast(pa.large_binary())
    try:
        if not is_uuid and not pc.any(pc.match_substring_regex(column, _CONTROL)).as_py():
            return column.cast(pa.large_string())
    except pa.ArrowInvalid:
        pass
    distinct = pc.unique(column).drop_null()
    texts = [_spelling(value, is_uuid) for value in distinct.to_pylist()]
    return pc.take(pa.array(texts, pa.large_string()), pc.index_in(column, distinct))


def _spelling(value: bytes, is_uuid: bool) -> str:
    text = value.decode(errors="replace")
    if not is_uuid and not re.search(f"{_CONTROL}|\ufffd", text):
        return text
    return str(uuid.UUID(bytes=value)) if len(value) == 16 else value.hex()


def decimals_as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Whole numbers lose the zeros of their scale. Arrow writes a zero as `0E-9`."""
    text = column.cast(pa.large_string())
    return pc.replace_substring_regex(text, r"^(0)E-\d+$|^(-?\d+)\.0+$", r"\1\2")


def floats_as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Whole numbers in plain digits, where Arrow would write an exponent."""
    exact = pa.array(~inexact_floats(column))
    whole = pc.if_else(exact, column, None).cast(pa.int64())
    return pc.coalesce(whole.cast(pa.large_string()), column.cast(pa.large_string()))


def inexact_floats(column: pa.ChunkedArray) -> np.ndarray:
    """Fractions, and numbers so large that their type has rounded them."""
    values = column.cast(pa.float64()).fill_null(0).to_numpy()
    exact = 2.0 ** {16: 11, 32: 24, 64: 53}[column.type.bit_width]
    return (values != np.floor(values)) | ~(np.abs(values) < exact)
