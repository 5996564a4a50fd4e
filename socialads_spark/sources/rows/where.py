"""The `--where` conditions on one table: the rows and partitions that they keep, and how many.

They are always evaluated on the driver, so that they mean the same on both engines.
"""

import difflib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

import numpy as np
import pyarrow as pa

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.checks import naming
from socialads_spark.sources.columns.extras import extra, extras_among
from socialads_spark.sources.parts import Source, gathered
from socialads_spark.sources.rows.sql import Condition

Partition = Mapping[str, str | None]  # each column's value, as the name of a folder spells it


class Where:
    """It keeps count of the rows that pass through it, so each reading has a new one."""

    def __init__(self, texts: Sequence[str] = ()) -> None:
        self.conditions = []
        for text in texts:
            with _naming(text):
                self.conditions.append(Condition(text))
        self._columns = {name for condition in self.conditions for name in condition.columns}
        self.is_just_true = any(text.strip().lower() == "true" for text in texts)
        self._present: dict[str, None] = {}  # the columns of all parts, in order
        self._counts = np.zeros(len(texts) + 1, np.int64)  # rows read, then left by each condition

    def __bool__(self) -> bool:
        return bool(self.conditions)

    def columns_among(self, present: Sequence[str]) -> list[str]:
        """Return the columns that the conditions name, and remember which there were."""
        self._present |= dict.fromkeys(present)
        return [name for name in present if name.lower() in self._columns]

    def vouches_for(self, column: str) -> bool:
        """Tell whether the user has said which values of this column count."""
        return self.is_just_true or column.lower() in self._columns

    def keeps(self, rows: pa.Table) -> np.ndarray:
        """Tell which rows meet all the conditions, by the extras that they have."""
        columns = {name.lower(): rows[key] for key, name in extras_among(rows.column_names).items()}
        is_kept = np.ones(len(rows), np.bool_)
        self._counts[0] += len(rows)
        for number, condition in enumerate(self.conditions, 1):
            with _naming(condition.text):
                is_kept &= condition.holds(columns, len(rows))
            self._counts[number] += is_kept.sum()
        return is_kept

    def applied(self, source: Source) -> Source:
        """Keep the rows that meet all the conditions. Only the columns that they name are read."""
        if not self:
            return source
        named = self.columns_among(list(extras_among(source.types).values()))
        batches = gathered(source.only(set(map(extra, named))).batches())
        return source.filtered(map(self.keeps, batches))

    def may_keep(
        self, partitions: Sequence[Partition], types: Mapping[str, pa.DataType] | None = None
    ) -> np.ndarray:
        """Tell which partitions may hold rows to keep. Without `types`, their values are text."""
        is_open = np.ones(len(partitions), np.bool_)
        columns = {}
        for name in partitions[0] if partitions else ():
            kind = (types or {}).get(name, pa.string())
            # A folder's name does not say in which zone it spells a timestamp.
            if all(name in each for each in partitions) and not pa.types.is_timestamp(kind):
                with suppress(pa.ArrowException):
                    values = pa.chunked_array([[each[name] for each in partitions]], pa.string())
                    columns[name.lower()] = values.cast(kind)
        for term in (term for condition in self.conditions for term in condition.terms()):
            if term.columns and term.columns <= columns.keys():
                with suppress(InputError):  # it comes again, and is reported, on the rows
                    is_open &= term.holds(columns, len(partitions))
        return is_open

    def check_columns(self) -> None:
        """Refuse a column that no part had. Where only some parts lack it, it is null there."""
        present = {name.lower(): name for name in self._present}
        for condition in self.conditions if present else ():  # an empty result shows no columns
            for name in sorted(condition.columns - present.keys()):
                remedy = "Put text in 'single quotes'."
                if close := difflib.get_close_matches(name, present, 1):
                    remedy = f"Did you mean `{present[close[0]]}`?"
                with _naming(condition.text):
                    raise InputError(f"there is no column `{name}` in {[*self._present]}. {remedy}")

    def tally(self) -> list[dict[str, str | int]]:
        """Return how many rows each condition kept, of those that the ones before it left."""
        counts = self._counts.tolist()
        return [
            {"condition": condition.text, "kept": kept, "of": before}
            for condition, before, kept in zip(self.conditions, counts, counts[1:], strict=False)
        ]


@contextmanager
def _naming(text: str) -> Iterator[None]:
    with naming(f'--where "{text[:200]}"'):
        try:
            yield
        except RecursionError:
            raise InputError("it is nested too deeply. Write a simpler condition.") from None
