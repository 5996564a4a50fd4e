"""A number for each id. Stored statements hold such numbers, so the hash must never change."""

import numpy as np
import pyarrow as pa

from socialads_spark.diffusion.streams import STEP, mix
from socialads_spark.jit.compiled import kernel
from socialads_spark.sources.columns.checks import as_text
from socialads_spark.sources.columns.spellings import id_keys


def id_hashes(ids: pa.ChunkedArray) -> np.ndarray:
    """Return 63 bits of each id's text, so that 7 in one file is "7" in another. Null gives 0."""
    text = id_keys(as_text(ids)).fill_null("").combine_chunks()
    if not len(text):
        return np.empty(0, np.int64)
    _, offsets, letters = text.buffers()
    ends = np.frombuffer(offsets, np.int64)[text.offset : text.offset + len(text) + 1]
    hashes = np.empty(len(text), np.int64)
    _hash_texts(ends.copy(), np.frombuffer(letters or b"", np.uint8).copy(), hashes)
    return hashes


def salted(hashes: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Return a hash of each hash and its number, which is taken to a thousandth."""
    salts = np.round(np.nan_to_num(numbers) * 1000).astype(np.int64).view(np.uint64)
    return (mix.py_func(hashes.view(np.uint64) + STEP * salts) >> np.uint64(1)).view(np.int64)  # type: ignore[attr-defined]


@kernel
def _hash_texts(offsets: np.ndarray, letters: np.ndarray, hashes: np.ndarray) -> None:
    for row in range(len(hashes)):
        state = np.uint64(0)
        for at in range(offsets[row], offsets[row + 1]):
            state = mix(state + STEP + np.uint64(letters[at]))
        hashes[row] = state >> np.uint64(1)
