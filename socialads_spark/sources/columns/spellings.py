"""Ids and topics that are one and the same, though two systems have written them differently."""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.sources.columns.checks import EXAMPLES, Checked, as_integers, as_text, holds

# UUIDs, with or without their dashes, and MongoDB's ObjectIds.
_HEX_ID = r"^\{?[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}\}?$|^[0-9a-f]{24}$"
SCIENTIFIC = r"^-?[0-9]+([.,][0-9]+[eE][-+]?|[eE]\+)[0-9]{1,3}$"
_AROUND = "\t\r\n\"'`@#+=.,;()[]{}<>"
_WRITTEN_NUMBER, _NO_DIGIT = r"^(0\d+|\d+\.00?|\d{1,3}([,.']\d{3})+)$", r"^0+(\d)|\.00?$|[,.']"
# What systems put around an id, or between its words: `urn:ad:7`, `cmp_7`, `7@host`, `a-b`, `u7`.
_WRAPPERS = [(form, "") for form in (r"^.*[:/=~|]", r"^[a-z]+[-_.]", r"[@#?].*$", r"[-_]")]
_WRAPPERS += [(r"^[a-z]+0*(\d+)$", r"\1")]
_MOST_UNWRAPPED = 100_000  # known ids, which are enough to show a prefix that they all have
_SHORTEST_HEX_ID = 24
_EXACT_BELOW, _LONG_DIGITS = 2**53, 16  # floats hold every integer up to there
# Ids that were issued in the same instant are also near one another, but that is rarer than this.
_LEAST_ROUNDED_SHARE, _NEARLY_ALL = 0.05, 0.9
_MOST_COMPARED = 1000  # pairs of ids; they are compared in Python


def id_keys(ids: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return what the spellings of each id share: a UUID in lower case, and 7 for 7.0."""
    if pa.types.is_integer(ids.type):
        return ids
    if (pc.max(pc.binary_length(ids)).as_py() or 0) >= _SHORTEST_HEX_ID:
        lower = pc.ascii_lower(ids)
        if not (bare := pc.ascii_trim(lower, "{}")).equals(ids):
            ids = pc.if_else(pc.match_substring_regex(lower, _HEX_ID), bare, ids)
    if pc.any(pc.ends_with(ids, ".0")).as_py():
        ids = pc.replace_substring_regex(ids, r"^(0|-?[1-9][0-9]*)\.0$", r"\1")
    return ids


def find_ids(ids: pa.ChunkedArray, known: pa.ChunkedArray) -> np.ndarray:
    """Return each id's place among the known ones, as typed or else by its key; -1 for none."""
    places = pc.index_in(ids, value_set=known.combine_chunks())
    if places.null_count > ids.null_count:
        keys, known_keys = id_keys(ids), id_keys(known)
        if keys is not ids or known_keys is not known:
            places = pc.coalesce(places, pc.index_in(keys, value_set=known_keys.combine_chunks()))
    return places.fill_null(-1).to_numpy()


def one_spelling_each(ids: pa.ChunkedArray) -> pa.ChunkedArray:
    """Keep, of sorted and distinct ids, one for each key: the key itself if it is among them."""
    if (keys := id_keys(ids)) is ids:
        return ids
    firsts = pc.index_in(keys, value_set=keys.combine_chunks())
    chosen = pc.coalesce(pc.index_in(keys, value_set=ids.combine_chunks()), firsts).to_numpy()
    return ids.filter(chosen == np.arange(len(ids)))


def long_integers(ids: pa.ChunkedArray) -> np.ndarray:
    """Return the distinct ids that a float may not hold, ascending."""
    if ids.type != pa.int64():
        is_long = pc.greater_equal(pc.binary_length(ids), _LONG_DIGITS)
        ids = as_integers(ids.filter(pc.and_(is_long, pc.ascii_is_decimal(ids))))
    return np.sort(pc.unique(ids.filter(pc.greater(ids, _EXACT_BELOW))).to_numpy())


def rounded_twins(strangers: np.ndarray, known: np.ndarray) -> list[tuple[int, int]]:
    """Pair unknown ids with known ones, where one of the two is clearly the other, rounded."""
    floats, known_floats = strangers.astype(np.float64), known.astype(np.float64)
    # Where ids count up one by one, each has neighbours that round to the same float.
    if not len(known) or len(np.unique(known_floats)) < _NEARLY_ALL * len(known):
        return []
    nearest = np.searchsorted(known_floats, floats).clip(max=len(known) - 1)
    has_twin = np.flatnonzero(known_floats[nearest] == floats)
    some = has_twin[:_MOST_COMPARED]
    pairs = list(zip(strangers[some].tolist(), known[nearest[some]].tolist(), strict=True))
    # A float is written in full, as pandas does, or in its shortest digits, as JavaScript does.
    rounded = [p for p in pairs if {int(float(p[0])), int(Decimal(repr(float(p[0]))))} & {*p}]
    is_common = len(has_twin) >= _LEAST_ROUNDED_SHARE * len(strangers)
    return rounded if is_common and len(rounded) >= _NEARLY_ALL * len(pairs) else []


def rounded_among(ids: np.ndarray) -> list[tuple[int, int]]:
    """Find the ids of one table that stand both whole and rounded. One pair may be chance."""
    # The last two digits are zeros in most long numbers that JavaScript has printed.
    is_round = ids % 100 == 0
    is_round |= ids.astype(np.float64).astype(np.uint64) == ids.astype(np.uint64)
    return twins if len(twins := rounded_twins(ids[is_round], ids[~is_round])) > 1 else []


def rounding_fault(table: str, column: str, twins: Sequence[tuple[object, ...]]) -> tuple[str, str]:
    """Return the problem and the remedy, as `Faults.add` takes them."""
    ids = " beside ".join(map(str, twins[0]))
    remedy = "Export them again from their source, as integers or text."
    return f"{table}: `{column}` has ids that lost digits, as floats are rounded: {ids}.", remedy


def flag_near_misses(
    rows: Checked, name: str, unknown: pa.ChunkedArray, known: pa.ChunkedArray
) -> None:
    """Refuse the ids of a join that match nothing only because of how they are written."""
    unknown = pa.chunked_array([pc.unique(unknown).drop_null()])
    if len(long := long_integers(unknown)) and (twins := rounded_twins(long, long_integers(known))):
        rows.faults.add(*rounding_fault(rows.name, name, twins))
    if not len(unknown) or unknown.type == known.type == pa.int64():
        return
    unknown, table = as_text(unknown), "ads" if name == "ad_id" else "users"
    if len(cut := unknown.filter(pc.match_substring_regex(unknown, SCIENTIFIC))):
        rows.faults.add(*rounding_fault(rows.name, name, [(cut[0],)]))
    if pairs := _near_misses(unknown, as_text(known)):
        problem = f"{rows.name}: `{name}` has ids that would match in another case or spelling."
        other = "set --where users:true" if rows.name == "users" else f"list them in --{table}"
        remedy = f"Spell them alike in both tables. If they are other {table}, {other}."
        rows.faults.add(problem, remedy, 0, [f"{a!r} looks like {b!r}" for a, b in pairs])


def _near_misses(unknown: pa.ChunkedArray, known: pa.ChunkedArray) -> list[tuple[str, str]]:
    """One id that differs in case, spaces, quotes or zeros is enough. But `old_shoes` may well be
    another ad than `shoes`, so a prefix or suffix must explain half of either side's ids."""
    theirs, ours = _plain(unknown), _plain(known).combine_chunks()
    places, sample = pc.index_in(theirs, ours), ours[:_MOST_UNWRAPPED]
    for wrapper in _WRAPPERS if len(ours) and places.null_count == len(places) else ():
        bare, known_bare = (pc.replace_substring_regex(ids, *wrapper) for ids in (theirs, sample))
        for these, those in ((bare, ours), (theirs, known_bare)):
            found = pc.index_in(these, those)
            if 2 * len(found.drop_null()) >= min(len(theirs) / len(ours), 1) * len(those):
                places = pc.coalesce(places, found)
    given, matches = unknown.filter(places.is_valid()), known.take(places.drop_null()[:EXAMPLES])
    return list(zip(given[:EXAMPLES].to_pylist(), matches.to_pylist(), strict=True))


def _plain(ids: pa.ChunkedArray) -> pa.ChunkedArray:
    if holds(pc.invert(pc.string_is_ascii(ids))):
        ids = pc.replace_substring_regex(pc.utf8_normalize(ids, "NFKC"), r"\p{Cf}", "")
    ids = pc.utf8_trim(pc.replace_substring(pc.utf8_lower(ids), " ", ""), _AROUND)
    if holds(is_written := pc.match_substring_regex(ids, _WRITTEN_NUMBER)):
        return pc.if_else(is_written, pc.replace_substring_regex(ids, _NO_DIGIT, r"\1"), ids)
    return ids


def topic_key(name: str) -> str:
    """Return what the spellings of a topic share, whatever their case, form, `#` or last period."""
    folded = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold())
    words = " ".join(re.sub("[\u200b\ufeff]", "", folded).split())
    return re.sub(r"^#+ ?|[.\u3002]+$|(?<=\d)\.0$", "", words) or words
