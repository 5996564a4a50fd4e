"""The columns that a file's folders give, as in `day=1/ad_id=007/part-0.parquet`."""

import re
from collections.abc import Sequence
from dataclasses import replace

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.schemas import names_for, plain_name
from socialads_spark.sources.files.finding import File
from socialads_spark.sources.reading import Reading

Value = int | str | None


class FolderColumns:
    def __init__(self, files: Sequence[File], reading: Reading) -> None:
        schema, self._reading = reading.schema, reading
        folders = [file.folders for file in files]
        keys = {plain_name(key): key for values in folders for key in values}
        self.keys: dict[str, str] = {}  # our name -> the folders'
        self._aliased = []
        for column in schema.columns:
            names = (*names_for(schema, column, reading.renamed), column.name, *column.aliases)
            if name := next((name for name in names if plain_name(name) in keys), None):
                self.keys[column.name] = keys.pop(plain_name(name))
                if name not in (names[0], column.name):
                    self._aliased.append(column.name)
        reading.found.update(self.keys)
        # User ids are integers as they would be in a text file: if all of them read back as typed.
        self.integers = {
            name
            for name in self.keys.keys() & schema.names_of("user")
            if all(_is_integer(values.get(self.keys[name]) or "0") for values in folders)
        }

    def reading_of(self, file: File) -> Reading:
        """A folder with our name for a column wins over the file. An alias, as `source=`, loses."""
        given = [name for name, key in self.keys.items() if key in file.folders]
        schema = self._reading.schema.without(*(n for n in given if n not in self._aliased))
        return replace(self._reading, schema=schema.with_changed(given, required=False))

    def extra_keys(self, file: File) -> dict[str, str]:
        """Name the extras that the file's folders give. They win over the file's own columns."""
        # A folder such as `date=2026-04-01` may go with a clock in the file.
        times = {name: name for name in self._reading.schema.names_of("time")}
        return self._reading.extras(list(file.folders), times)

    def extras(self, file: File) -> dict[str, Value]:
        return {name: file.folders[key] for name, key in self.extra_keys(file).items()}

    def values(self, file: File, found: Sequence[str]) -> tuple[str | None, dict[str, Value]]:
        """The ad that the file's folders name, and the other columns that it needs of them."""
        values = file.folders
        texts = {n: values[key] for n, key in self.keys.items() if key in values and n not in found}
        if texts.get("ad_id", "") is None:
            raise InputError(f"`ad_id` is null in {file.name}. Give these rows an ad.")
        is_grouped = self._reading.schema.name != "ads"
        ad_id = texts.pop("ad_id", None) if is_grouped else None
        return ad_id, {n: int(v) if v and n in self.integers else v for n, v in texts.items()}


def _is_integer(text: str) -> bool:
    return bool(re.fullmatch(r"0|-?[1-9][0-9]{0,18}", text)) and -(2**63) <= int(text) < 2**63
