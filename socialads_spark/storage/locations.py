"""Where a table lives, in the spelling each library wants, with credentials kept out of sight."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

import pyarrow as pa
from pyarrow import fs

from socialads_spark.errors import InputError

HIDDEN = "***"
UNSAFE_RENAME = "allow_unsafe_rename"  # the one storage option that bears on a local path

_SECRET_NAME = r"secret|token|passw|credential|(access|account|api|master|sas|private)[_.-]?key"
_SECRET_OPTION = re.compile(rf"{_SECRET_NAME}|(^|[_.])(key|sas)$", re.IGNORECASE)
_SECRET_VARIABLE = re.compile(_SECRET_NAME, re.IGNORECASE)
# Shorter values, such as the "true" of a switch named after a secret, are ordinary words too.
_SHORTEST_SECRET_OPTION, _SHORTEST_SECRET_VARIABLE = 4, 8

# A password may hold "/", which no URI parser allows. Only where hosts have ports is
# "host:9000/a@b" taken for a port and a path.
_HOST_AND_PORT = r"(?:(?<=http://)|(?<=https://)|(?<=hdfs://))[^\s/@]*:\d+/"
_LOGIN = rf"(?!{_HOST_AND_PORT})(?P<user>[^\s/:@]*):(?P<password>[^\s@]*(?:@[^\s/@]*)*)@"
_LOGIN_IN_TEXT = re.compile(rf"(?<=://){_LOGIN}|(?<=https://)[^\s/@]+@")
_QUERY_IN_TEXT = re.compile(r"(://[^\s?]*\?)[^\s='\"]+=[^\s'\")]*")
_URI = re.compile(rf"(?P<scheme>[a-zA-Z][\w+.-]+)://(?:{_LOGIN})?(?P<address>.*)", re.DOTALL)

_S3_SCHEMES = ("s3", "s3a")
_AZURE_SCHEMES = ("abfs", "abfss", "az", "azure")
# pyarrow's name for each S3 setting: Hadoop's name, then deltalake's names without "aws_".
_S3_SETTINGS = {
    "access_key": ("fs.s3a.access.key", ("access_key_id",)),
    "secret_key": ("fs.s3a.secret.key", ("secret_access_key",)),
    "session_token": ("fs.s3a.session.token", ("session_token", "token")),
    "region": ("fs.s3a.endpoint.region", ("region", "default_region")),
    "endpoint_override": ("fs.s3a.endpoint", ("endpoint_url", "endpoint")),
}


def redact(text: str, storage_options: Mapping[str, str] | None = None) -> str:
    """The text without URI logins, query strings, or secret options and environment values."""
    text = _LOGIN_IN_TEXT.sub(f"{HIDDEN}@", text)
    text = _QUERY_IN_TEXT.sub(rf"\1{HIDDEN}", text)
    secrets = _secrets(storage_options or {}, _SECRET_OPTION, _SHORTEST_SECRET_OPTION)
    secrets |= _secrets(os.environ, _SECRET_VARIABLE, _SHORTEST_SECRET_VARIABLE)
    for secret in sorted(secrets, key=len, reverse=True):
        text = text.replace(secret, HIDDEN)
    return text


def is_secret(option: str) -> bool:
    return bool(_SECRET_OPTION.search(option))


def _secrets(settings: Mapping[str, str], secret_name: re.Pattern[str], shortest: int) -> set[str]:
    return {
        spelling
        for name, value in settings.items()
        if secret_name.search(name) and len(value) >= shortest
        for spelling in (value, quote(value, safe=""))
    }


@dataclass(frozen=True, repr=False)
class Location:
    """A file or folder, on this machine or in an object store."""

    scheme: str  # empty for a bare path
    path: str  # absolute on this machine, else "bucket/key"; never percent-encoded
    options: tuple[tuple[str, str], ...] = ()  # storage options, and the URI's credentials
    # The S3 settings in the driver's environment, for a worker whose own environment has none.
    inherited: tuple[tuple[str, str], ...] = field(default=(), compare=False)

    @classmethod
    def parse(
        cls, source: str | os.PathLike[str], storage_options: Mapping[str, str] | None = None
    ) -> "Location":
        text = os.fspath(source)
        if not text or "\0" in text:
            raise InputError(f"{text!r} is not a path. Give a file, a folder or a URI.")
        options = {name.lower(): value for name, value in (storage_options or {}).items()}
        local = tuple((UNSAFE_RENAME, v) for k, v in options.items() if k.endswith(UNSAFE_RENAME))
        if text.startswith("file:/"):
            return cls("file", unquote(re.sub(r"^file:(//(localhost)?(?=/))?", "", text)), local)
        uri = _URI.fullmatch(re.sub(r"^dbfs:/+", "dbfs:///", text))
        if uri is None:
            return cls("", str(Path(text).expanduser().absolute()), local)

        scheme = uri["scheme"].lower()
        path, _, query = uri["address"].partition("?")
        if scheme in _S3_SCHEMES:
            options = {_with_aws_prefix(name): value for name, value in options.items()}
            if uri["password"] is not None:
                options["aws_access_key_id"] = unquote(uri["user"])
                options["aws_secret_access_key"] = unquote(uri["password"])
        if query and scheme in _AZURE_SCHEMES:
            options["azure_storage_sas_key"] = query
        elif query or (uri["password"] is not None and scheme not in _S3_SCHEMES):
            raise InputError(
                f"Cannot use the login or query string in {redact(text, options)}. "
                "Give these as storage options instead."
            )
        inherited = _environment_s3_settings() if scheme in _S3_SCHEMES else {}
        return cls(scheme, path.rstrip("/"), tuple(options.items()), tuple(inherited.items()))

    def __str__(self) -> str:
        return self.path if self.local_path else self.redact(self.spark_path)

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def redact(self, text: str) -> str:
        """The text without credentials, this location's own included."""
        return redact(text, dict(self.options))

    def child(self, name: str) -> "Location":
        return replace(self, path=f"{self.path.rstrip('/')}/{name}")

    @property
    def local_path(self) -> Path | None:
        return Path(self.path) if self.scheme in ("", "file") else None

    def filesystem(self) -> tuple[fs.FileSystem, str]:
        """A pyarrow file system, and this location's path in it."""
        if self.local_path:
            return fs.LocalFileSystem(), self.path
        try:
            if self.scheme in _S3_SCHEMES:
                return fs.S3FileSystem(**self._s3_settings()), self.path
            is_configured = any(not name.startswith(("fs.", "aws_")) for name, _ in self.options)
            if is_configured and self.scheme in ("gs", *_AZURE_SCHEMES):
                return self._delta_filesystem()
            return fs.FileSystem.from_uri(self.uri)
        except (pa.ArrowException, OSError, ValueError) as error:
            raise InputError(f"Cannot open {self}: {self.redact(str(error))}") from None

    def open(self) -> pa.NativeFile:
        filesystem, path = self.filesystem()
        return filesystem.open_input_file(path)

    def _delta_filesystem(self) -> tuple[fs.FileSystem, str]:
        """pyarrow's own clients take few of the options, so files are reached as tables are."""
        from deltalake.fs import DeltaStorageHandler

        container, _, path = self.path.partition("/")
        try:
            handler = DeltaStorageHandler(f"{self.scheme}://{container}", self.delta_options)
        except Exception as error:  # deltalake has no one class for them
            raise OSError(str(error)) from None
        return fs.PyFileSystem(handler), path

    @property
    def uri(self) -> str:
        """The address for deltalake. Credentials are in `delta_options`."""
        if self.local_path:
            return self.local_path.as_uri()
        return f"{self.scheme}://{quote(self.path, safe='/@:=+')}"

    @property
    def delta_options(self) -> dict[str, str]:
        options = dict(self.options)
        if self.scheme in _S3_SCHEMES:
            endpoint = self._s3_settings().get("endpoint_override", "")
            if urlsplit(endpoint).scheme == "http":  # pyarrow needs no second consent either
                options.setdefault("aws_allow_http", "true")
        return options

    @property
    def spark_path(self) -> str:
        """The address for Spark, where a bare path belongs to the default file system."""
        if self.scheme in ("file", "dbfs"):
            return f"{self.scheme}:{self.path}"
        return f"{self.scheme}://{self.path}" if self.scheme else self.path

    @property
    def spark_pattern(self) -> str:
        """`spark_path` for Spark's file readers, which expand wildcards. Delta's does not."""
        return re.sub(r"[\\*?\[\]{}]", r"\\\g<0>", self.spark_path)

    def spark_options(self, with_environment: bool = False) -> dict[str, str]:
        """The storage options in Hadoop's names, for a Spark reader or writer."""
        options = {name: value for name, value in self.options if name.startswith("fs.")}
        if self.scheme in _S3_SCHEMES:
            for setting, value in self._s3_settings(with_environment).items():
                options.setdefault(_S3_SETTINGS[setting][0], value)
            if "fs.s3a.endpoint" in options:
                options.setdefault("fs.s3a.path.style.access", "true")
        return self._other_spark_options() | options

    def _other_spark_options(self) -> dict[str, str]:
        given = {re.sub(r"^(azure|google)_(storage_)?", "", k): v for k, v in self.options}
        host = self.path.partition("/")[0].rpartition("@")[2]
        options = {}
        if self.scheme in _AZURE_SCHEMES:
            if token := given.get("sas_key") or given.get("sas_token"):
                options[f"fs.azure.account.auth.type.{host}"] = "SAS"
                options[f"fs.azure.sas.fixed.token.{host}"] = token.removeprefix("?")
            elif key := given.get("account_key") or given.get("access_key"):
                options[f"fs.azure.account.key.{host}"] = key
        names = ("service_account", "service_account_path", "application_credentials")
        if self.scheme == "gs" and (file := next(filter(None, map(given.get, names)), None)):
            options["fs.gs.auth.type"] = "SERVICE_ACCOUNT_JSON_KEYFILE"
            options["fs.gs.auth.service.account.json.keyfile"] = file
        return options

    def _s3_settings(self, with_environment: bool = True) -> dict[str, str]:
        settings = _find_s3_settings(dict(self.options))
        for more in (_environment_s3_settings(), dict(self.inherited)) if with_environment else ():
            if "access_key" in settings:  # a token is only valid with the key it was issued for
                more.pop("session_token", None)
            settings = more | settings
        return settings


def _with_aws_prefix(name: str) -> str:
    known = name == "allow_http" or any(name in names for _, names in _S3_SETTINGS.values())
    return f"aws_{name}" if known else name


def _environment_s3_settings() -> dict[str, str]:
    return _find_s3_settings({name.lower(): value for name, value in os.environ.items()})


def _find_s3_settings(options: Mapping[str, str]) -> dict[str, str]:
    return {
        setting: value
        for setting, (_, names) in _S3_SETTINGS.items()
        for name in reversed(names)
        if (value := options.get(f"aws_{name}"))
    }
