"""Each ad's weight for each topic of the edges: by place in a list, or by name."""

import difflib
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.errors import InputError
from socialads_spark.progress import name_some
from socialads_spark.sources.columns.checks import Checked, as_text, decoded, is_list, is_text
from socialads_spark.sources.columns.spellings import topic_key
from socialads_spark.sources.parts import Source

SUM_SLACK = 0.02  # weights are often rounded, as in 0.33, 0.33, 0.33
# A name, and its weight; then a separator, or the end.
_WEIGHTED = re.compile(r"\s*(.+?)\s*[:=]\s*(\d+(?:[.,]\d+)?|\.\d+)\s*(%?)\s*(?:[,;|]|\s|$)")


def topic_weights(rows: Checked, count: int, names: Sequence[str]) -> np.ndarray:
    """[ads, topics]. `names` are those of the topics, where the edges have them."""
    before = len(rows.faults.found)
    if not (rows.has("topics") or rows.has("topic")):
        named = f", or name its `topic`: one of {name_some(names)}" if names else ""
        raise InputError(
            "ads: column `topics` is missing, and the edges' `p` is a list with a chance for each "
            f"topic. Give each ad its weight for each topic{named}."
        )
    if _is_by_place(rows, names):
        weights = rows.lists("topics", count, "Give one weight for each topic of the edges' `p`.")
    elif names:
        weights = _named_weights(rows, names)
    else:
        raise InputError(
            "ads: topics are given by name, and the edges' `p` has no names. Give the table that "
            "`socialads learn` wrote, as a copy may lose them; or give lists of weights."
        )
    sums = weights.sum(axis=1, dtype=np.float64)
    if len(rows.faults.found) == before:
        off = np.abs(sums - 1) > SUM_SLACK
        rows.flag(off, "topics", "does not add up to 1", "Give each topic's share of the ad.")
    return weights / np.where(sums > 0, sums, 1)[:, None]


def _is_named(item: pa.DataType) -> bool:
    """Whether the items of a list of topics are names, or names with weights."""
    return is_text(item) or pa.types.is_nested(item)


def _is_by_place(rows: Checked, names: Sequence[str]) -> bool:
    if not rows.has("topics"):
        return False
    column = rows.rows["topics"]
    if not (names and is_list(column.type)):
        return is_list(column.type)
    is_whole = not column.null_count or not rows.has("topic")
    return is_whole and not _is_named(column.type.value_type)


def _named_weights(rows: Checked, names: Sequence[str]) -> np.ndarray:
    """An ad's `topics` count where it has them, and else its `topic`."""
    count, present = len(rows.rows), rows.rows.column_names
    mixes = decoded(rows.rows["topics"]).to_pylist() if "topics" in present else [None] * count
    single = as_text(rows.single("topic")).to_pylist() if "topic" in present else [None] * count
    keys = Counter(map(topic_key, names))
    places = {topic_key(name): at for at, name in enumerate(names) if keys[topic_key(name)] == 1}
    places |= {name: at for at, name in enumerate(names)}
    weights = np.zeros((count, len(names)))
    respelled: dict[str, str] = {}
    faulty: dict[tuple[str, str, str], np.ndarray] = {}
    for row, (mix, topic) in enumerate(zip(mixes, single, strict=True)):
        column = "topics" if mix or "topic" not in present else "topic"
        pairs = _pairs(mix, names) if mix else [(topic, 1.0)] if topic else []
        problems = [] if pairs else [("names no topic", f"Give one of {name_some(names)}.")]
        for name, weight in pairs:
            name = str(name).strip()
            place = places.get(name, places.get(topic_key(name)))
            if place is None:
                problems.append((f"has the unknown topic {name!r}", _suggestion(name, names)))
            elif not 0 <= (share := _number(weight)) <= 1:
                problems.append(("holds a weight outside [0, 1]", "Give numbers from 0 to 1."))
            else:
                weights[row, place] += share
                respelled |= {name: names[place]} if name != names[place] else {}
        for problem in problems:
            faulty.setdefault((column, *problem), np.zeros(count, np.bool_))[row] = True
    for fault, is_bad in faulty.items():
        rows.flag(is_bad, *fault)
    if respelled:
        rows.warnings.append(
            f"ads: the topics {name_some(respelled)} were read as the edges' "
            f"{name_some(respelled.values())}."
        )
    return weights


def _pairs(mix: Any, names: Sequence[str]) -> list[tuple[Any, Any]]:
    """(name, weight) from a struct, a map, a list or text. Names alone have equal weights."""
    if isinstance(mix, dict):
        return [(name, weight) for name, weight in mix.items() if weight is not None]
    if not isinstance(mix, list):
        return [(mix, 1.0)] if str(mix).strip() in names else _written_pairs(str(mix))
    if all(isinstance(item, str) for item in mix):
        return [(name, 1 / len(mix)) for name in mix]
    if all(isinstance(item, tuple | dict) and len(item) == 2 for item in mix):
        return [tuple(item.values()) if isinstance(item, dict) else item for item in mix]
    return list(zip(names, mix, strict=True)) if len(mix) == len(names) else []


def _written_pairs(text: str) -> list[tuple[Any, Any]]:
    """As in `sport=0.7; music=0.3`, `sport: 70%, music: 30%`, JSON, or `sport; music`."""
    text = text.strip().strip("{}[]").strip()
    found = list(_WEIGHTED.finditer(text))
    if found and found[-1].end() == len(text):
        return [
            (item[1].strip("\"'"), float(item[2].replace(",", ".")) / (100 if item[3] else 1))
            for item in found
        ]
    listed = [name.strip().strip("\"'") for name in re.split("[,;|]", text) if name.strip()]
    return [(name, 1 / len(listed)) for name in listed]


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return np.nan


def _suggestion(name: str, names: Sequence[str]) -> str:
    close = difflib.get_close_matches(name, names, 1)
    return f"Did you mean {close[0]!r}?" if close else f"The edges have {name_some(names, 10)}."


def count_topics(edges: Source, ads: Checked | None) -> int | None:
    """The number of topics, where `p` is a list. The ads say; else the first edges do."""
    if not is_list(edges.types.get("p")):
        return None
    if ads and ads.has("topics") and (topics := _usual_length(ads.rows["topics"])):
        return topics
    return next((_usual_length(batch["p"][:1000]) for batch in edges.batches()), 0)


def _usual_length(lists: pa.ChunkedArray) -> int:
    """Of lists of weights by place. A list of names says nothing of the number of topics."""
    if not is_list(lists.type) or _is_named(lists.type.value_type):
        return 0
    lengths = pc.list_value_length(lists).drop_null().to_pylist()
    return int(Counter(lengths).most_common(1)[0][0]) if lengths else 0
