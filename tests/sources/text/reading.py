"""Shorthand for the text reader's tests."""

import io
from types import SimpleNamespace

import openpyxl
import pytest

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.extras import is_extra
from socialads_spark.sources.reading import Reading
from socialads_spark.sources.text.reader import TextParts


def read(data, schema, renamed=None, name="input", **settings):
    data, parts = data.encode() if isinstance(data, str) else data, TextParts()
    found = parts.read(data, Reading(schema, renamed or {}, **settings), name, {}, False)
    found = found.select([n for n in found.column_names if not is_extra(n) and n != "currency"])
    return SimpleNamespace(rows=found, symmetric=parts.symmetric)


def rows(data, schema, **settings):
    return [tuple(row.values()) for row in read(data, schema, **settings).rows.to_pylist()]


def refusal(data, schema, **settings):
    with pytest.raises(InputError) as caught:
        read(data, schema, **settings)
    return str(caught.value)


def xlsx(**sheets):
    workbook = openpyxl.Workbook()
    workbook.remove(workbook.active)
    for name, content in sheets.items():
        sheet = workbook.create_sheet(name)
        for row in content:
            sheet.append(row)
    saved = io.BytesIO()
    workbook.save(saved)
    return saved.getvalue()
