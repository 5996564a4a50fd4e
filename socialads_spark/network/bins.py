"""Edges in the order of bins, which lets a task find those of a range of users without a search.

A bin is a range of the users that edges leave: those whose number is the same but for its lowest
bits. The number is a user's index, or its id where the ids are integers, as both sort alike.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.diffusion.layout import Edges, sort_into_bins

BIN_BITS = 10  # so many bits tell the bins apart, which is enough to cut a graph evenly


class Bins(NamedTuple):
    """Where each bin starts in some sorted rows, and last where they end."""

    low_bits: int
    starts: np.ndarray


def in_bins(rows: pa.Table, leaving: str) -> tuple[pa.Table, Bins | None]:
    """Sort rows by the bins of a column, if it has 32-bit integers from 0 on."""
    if rows[leaving].type != pa.int32() or (numbers := rows[leaving].to_numpy()).min(initial=0) < 0:
        return rows, None
    highest = int(numbers.max(initial=0))
    low_bits = max(highest.bit_length() - BIN_BITS, 0)
    order, starts = sort_into_bins(numbers >> low_bits, (highest >> low_bits) + 1)
    return pc.take(rows.combine_chunks(), order, boundscheck=False), Bins(low_bits, starts)


def common_bins(pieces: Sequence[Bins], wanted: int) -> Bins:
    """Return at most `wanted` bins that suit all the pieces, with a row of starts for each."""
    highest = max(((len(starts) - 1) << low_bits) - 1 for low_bits, starts in pieces)
    low_bits = max((highest // wanted).bit_length(), *(piece.low_bits for piece in pieces))
    bins, rows = range((highest >> low_bits) + 2), []
    for bits, starts in pieces:
        rows.append([starts[min(number << (low_bits - bits), len(starts) - 1)] for number in bins])
    return Bins(low_bits, np.array(rows))


def by_bin(edges: Edges, counts: np.ndarray) -> Iterator[Edges]:
    """Yield each bin's edges, of edges that come piece by piece with `counts`, [pieces, bins]."""
    ends = counts.cumsum().reshape(counts.shape)
    for starts, stops in zip((ends - counts).T.tolist(), ends.T.tolist(), strict=True):
        spans = list(map(slice, starts, stops))
        yield Edges(*(np.concatenate([column[span] for span in spans]) for column in edges))
