"""What a path stands for: a table that a log governs, or a list of data files.

A table's folder also holds the files of deleted rows, so it is never taken for loose files.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from urllib.parse import unquote

from socialads_spark.errors import InputError
from socialads_spark.sources.files.listing import (
    DELTA,
    ICEBERG,
    LOG_FOLDERS,
    STREAM,
    SUCCESS,
    Listing,
    glob_regex,
)
from socialads_spark.storage.locations import Location

NULL_FOLDER = "__HIVE_DEFAULT_PARTITION__"

_WILDCARD = re.compile(r"[*?\[{]")
_VERSIONED = re.compile(r"(?P<table>.+?)/?@v(?P<version>[0-9]{1,18})(?P<below>/.*)?")
_ICEBERG_LOG = re.compile(r"(?P<table>(.*/)?)metadata/[^/]*\.metadata\.json(\.gz)?")
_HIVE_ACID = re.compile(r"(^|/)(delete_)?delta_[0-9]{7,}_[0-9]{7,}[^/]*/|(^|/)base_[0-9]{7,}[^/]*/")
_NO_DATA = (
    r"(?i)(^|/)(\.|~\$|_[^=/]*(/|$))|(manifest(\.json|\.csv)?|_\$folder\$)$"
    r"|\.(crc|md5|sha\d*|metadata|done|success|md)$|(^|[/._-])(metadata|schema)\.(json|ya?ml|xml)$"
    r"|(^|/)((readme|licen[cs]e)(\.\w+)?|success|metadata|thumbs\.db|desktop\.ini)$"
)


@dataclass(frozen=True)
class LoggedTable:
    kind: str
    root: Location
    partition: tuple[tuple[str, str | None], ...] = ()
    version: int | None = None

    def partition_among(self, columns: Sequence[str]) -> dict[str, str | None]:
        """Return the partition that the path names, with its keys spelt as the table's columns."""
        names = {name.lower(): name for name in columns}
        if unknown := [key for key, _ in self.partition if key.lower() not in names]:
            raise InputError(f"{self.root} has no column `{unknown[0]}`. Check the path.")
        return {names[key.lower()]: value for key, value in self.partition}

    def needs_spark(self) -> InputError:
        reader = "" if self.kind == STREAM else f" in a session that has {self.kind}'s jar"
        return InputError(
            f"{self.root} is a table of {self.kind}, whose folder may also hold rows that do not "
            f"count. Read it with --engine spark{reader}, or export it to Parquet or Delta."
        )


@dataclass(frozen=True)
class File:
    root: Location
    relative: str  # empty where the root is the file

    @property
    def location(self) -> Location:
        return self.root.child(self.relative) if self.relative else self.root

    @property
    def name(self) -> str:
        return self.relative or self.root.path.rpartition("/")[2]

    @property
    def folders(self) -> dict[str, str | None]:
        return partition_values(self.relative.split("/")[:-1])


def partition_values(folders: list[str]) -> dict[str, str | None]:
    """The values in a path such as `day=1/ad_id=007`."""
    pairs = (folder.split("=", 1) for folder in folders if "=" in folder)
    return {unquote(k): None if v in (NULL_FOLDER, "") else unquote(v) for k, v in pairs}


def find(location: Location, listing: Listing) -> LoggedTable | list[File]:
    version, root, pattern = None, location, ""
    may_be_special = _VERSIONED.fullmatch(location.path) or _WILDCARD.search(location.path)
    if may_be_special and not listing.exists(location):
        if versioned := _VERSIONED.fullmatch(location.path):
            version = int(versioned["version"])
            location = root = replace(location, path=versioned.expand(r"\g<table>\g<below>"))
        elif wildcard := _WILDCARD.search(location.path):
            cut = location.path.rfind("/", 0, wildcard.start())
            root, pattern = replace(location, path=location.path[:cut]), location.path[cut + 1 :]
    table = _enclosing_table(root, pattern, listing)
    if version is not None and not (table and table.kind == DELTA):
        raise InputError(f"there is no Delta table at {root}, so it has no version {version}.")
    if table:
        return replace(table, version=version)
    names = listing.names(root, re.sub(r"/?[^/]*\*\*.*", "", pattern))  # no lister knows `**`
    if names is None or (pattern and not names):
        raise InputError(f"there is nothing at {location}. Check the path.")
    wanted = re.compile(f"{glob_regex(pattern)}(/.*)?" if pattern else ".*", re.DOTALL)
    matches = [name for name in names if wanted.fullmatch(name)]
    files = data_files(root, matches)
    _refuse_tables_below(location, names, files)
    files = _committed(files, listing)
    if not files and not any(name.rpartition("/")[2] == SUCCESS for name in matches):
        remedy = f"A table with no rows needs a file with its header, or one named {SUCCESS}."
        raise InputError(f"{location} holds no files of data. Check the path. {remedy}")
    return files


def _committed(files: list[File], listing: Listing) -> list[File]:
    """Leave out the files of Databricks' writes that failed, or that a later write replaced."""
    folders, dead = defaultdict[Location, dict[str, File]](dict), set()
    for file in (file for file in files if file.relative):  # one given by its own name is meant
        folder, _, name = file.location.path.rpartition("/")
        folders[replace(file.root, path=folder)][name] = file
    for place, named in folders.items():
        dead |= {named[name] for name in listing.uncommitted(place, list(named)) & named.keys()}
    return [file for file in files if file not in dead]


def data_files(root: Location, names: list[str]) -> list[File]:
    """Without hidden files, markers, manifests and checksums."""
    return [File(root, name) for name in sorted(set(names)) if not re.search(_NO_DATA, name)]


def _enclosing_table(start: Location, pattern: str, listing: Listing) -> LoggedTable | None:
    folder, below = start, pattern.split("/") if pattern else []
    while True:
        try:
            kind = _kind_of(folder, below, listing)
        except OSError:
            # Access often ends somewhere above the data. Above a partition, the table may be there.
            if folder == start or "=" in below[0]:
                raise
            return None
        if kind:
            break
        parent, _, name = folder.path.rpartition("/")
        if not parent:
            return None
        folder, below = replace(folder, path=parent), [name, *below]
    if kind == ICEBERG and below[:1] == ["data"]:
        below = below[1:]
    if not pattern and all("=" in name for name in below):
        return LoggedTable(kind, folder, tuple(partition_values(below).items()))
    if kind != STREAM and re.search(r"(?i)\.(csv|tsv|txt|xlsx)$", below[-1]):
        return None  # somebody's own file, as such a table has none of these
    raise InputError(
        f"{start.child(pattern) if pattern else start} is inside the {kind} table {folder}, whose "
        "files may hold rows that do not count. Name the table, or one partition such as `day=1`."
    )


def _kind_of(folder: Location, below: list[str], listing: Listing) -> str | None:
    for name, kind in LOG_FOLDERS.items():
        if listing.exists(folder.child(name)):
            return kind
    if below[:1] in ([], ["data"]) and listing.exists(folder.child("metadata")):
        names = listing.names(folder.child("metadata")) or []
        if any(_ICEBERG_LOG.fullmatch(f"metadata/{name}") for name in names):
            return ICEBERG
    return None


def _refuse_tables_below(location: Location, names: list[str], files: list[File]) -> None:
    tables = {}
    for name in names:
        for log, kind in LOG_FOLDERS.items():
            if (at := f"/{name}".find(f"/{log}/")) >= 0:
                tables[name[:at]] = kind
        if iceberg := _ICEBERG_LOG.fullmatch(name):
            tables.setdefault(iceberg["table"], ICEBERG)
    for folder, kind in tables.items():
        if not files or any(file.relative.startswith(folder) for file in files):
            raise InputError(f"{location} holds {kind} tables, such as {folder}. Name one of them.")
    if any(_HIVE_ACID.search(file.relative) for file in files):
        raise InputError(f"{location} is a transactional Hive table, with deleted rows. Export it.")
