import json
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

from socialads_spark.errors import InputError
from socialads_spark.storage.locations import Location, redact
from tests.support.s3 import KEY_ID, SECRET
from tests.support.stars import BEST, EDGES, pairs, run, saved


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("s3://KEY:se/cr+et@lake/out", "s3://***@lake/out"),
        ("s3a://KEY:123/abc@lake/me@home", "s3a://***@lake/me@home"),
        ("no 'https://me:p@ss@host/x' here", "no 'https://***@host/x' here"),
        ("https://t0ken@host/x", "https://***@host/x"),
        ("(https://host/x?X-Amz-Signature=abc&b=c) failed", "(https://host/x?***) failed"),
        ("abfss://box@account/x?sv=1&sig=abc", "abfss://box@account/x?***"),
    ],
)
def test_redact_hides_credentials_in_uris(text, expected):
    assert redact(text) == expected


@pytest.mark.parametrize(
    "text",
    ["abfss://box@account.dfs.core.windows.net/x", "hdfs://name:8020/me@home", "/a:b@c?d=e"],
)
def test_redact_leaves_addresses_readable(text):
    assert redact(text) == text


def test_redact_hides_secret_options_and_variables(monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "from/the+environment")
    monkeypatch.setenv("TOKENIZERS_PARALLELISM", "false")
    options = {"azure_storage_account_key": "hunter2", "aws_region": "eu-west-1"}
    text = "hunter2 from/the+environment from%2Fthe%2Benvironment eu-west-1 false"
    assert redact(text, options) == "*** *** *** eu-west-1 false"


@pytest.mark.parametrize("name", ["a b", "100%", "a%20b", "a#b", "a:b", "a?b=c", "ü[1]"])
def test_a_local_path_may_hold_any_character(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    file = tmp_path / name
    file.write_bytes(b"content")
    for source in (name, file, file.as_uri()):
        location = Location.parse(source, {})
        filesystem, path = location.filesystem()
        assert location.local_path == file
        assert filesystem.open_input_file(path).read() == b"content"


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("/lake/out", "/lake/out"),
        ("file:///lake/a%20b", "file:/lake/a b"),
        ("s3a://KEY:secret@lake/out/", "s3a://lake/out"),
        ("dbfs:/lake/out", "dbfs:/lake/out"),
        ("abfss://box@account/out", "abfss://box@account/out"),
    ],
)
def test_spark_path(source, expected):
    assert Location.parse(source, {}).child("runs").spark_path == f"{expected}/runs"


def test_spark_gets_a_relative_path_as_absolute_and_wildcards_escaped():
    assert Location.parse("out", {}).spark_path == str(Path.cwd() / "out")
    assert Location.parse("/a[1]*", {}).spark_pattern == r"/a\[1\]\*"


def test_credentials_move_from_the_uri_to_the_options():
    options = {"ACCESS_KEY_ID": "overruled", "endpoint": "http://127.0.0.1:9"}
    location = pickle.loads(pickle.dumps(Location.parse("s3://KEY:a/b+c%2F@lake/out", options)))
    assert (location.uri, location.local_path) == ("s3://lake/out", None)
    assert (str(location), repr(location)) == ("s3://lake/out", "Location('s3://lake/out')")
    assert location.redact("bad secret a/b+c/") == "bad secret ***"
    assert location.delta_options == {
        "aws_access_key_id": "KEY",
        "aws_secret_access_key": "a/b+c/",
        "aws_endpoint": "http://127.0.0.1:9",
        "aws_allow_http": "true",
    }
    assert location.spark_options() == {
        "fs.s3a.access.key": "KEY",
        "fs.s3a.secret.key": "a/b+c/",
        "fs.s3a.endpoint": "http://127.0.0.1:9",
        "fs.s3a.path.style.access": "true",
    }


@pytest.mark.parametrize("source", ["", "a\0b", "s3://lake/x?sig=hunter2", "gs://me:hunter2@lake"])
def test_unusable_sources_are_refused(source):
    with pytest.raises(InputError) as refusal:
        Location.parse(source, {})
    assert "hunter2" not in str(refusal.value)


def test_an_unknown_scheme_is_refused():
    with pytest.raises(InputError, match="Cannot open nowhere://lake"):
        Location.parse("nowhere://lake", {}).filesystem()


@pytest.mark.parametrize("given_by", ["environment", "options", "uri"])
def test_s3_files_open(given_by, s3, monkeypatch):
    s3.put("in/a b.csv", b"content")
    if given_by != "environment":
        monkeypatch.delenv("AWS_ACCESS_KEY_ID")
        monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    uri = f"s3a://{KEY_ID}:{SECRET}@{s3.name}" if given_by == "uri" else s3.uri
    location = Location.parse(f"{uri}/in", s3.options if given_by == "options" else {})
    filesystem, path = location.child("a b.csv").filesystem()
    assert filesystem.open_input_file(path).read() == b"content"


def test_google_options_reach_files(s3, tmp_path):
    """Cloud Storage has S3's protocol, and only the options say where this one is."""
    key = saved(EDGES, tmp_path / "a.parquet").read_bytes()
    s3.client.put_object(Bucket=s3.name, Key="in/a.parquet", Body=key, ACL="public-read")
    account = dict.fromkeys(("client_email", "private_key", "private_key_id"), "")
    account |= {"gcs_base_url": s3.endpoint, "disable_oauth": True}
    options = {"google_service_account_key": json.dumps(account), "allow_http": "true"}
    assert pairs(run(f"gs://{s3.name}/in", storage_options=options).allocations) == BEST


# Says what it is asked, in a process of its own: deltalake holds the GIL while it waits.
EMPTY_STORE = """
from http.server import BaseHTTPRequestHandler, HTTPServer

class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        print(self.path, flush=True)
        self.send_error(404)
    do_HEAD = do_GET

server = HTTPServer(("127.0.0.1", 0), Handler)
print(server.server_port, flush=True)
server.serve_forever()
"""


def test_an_azure_token_reaches_files_and_spark():
    uri = "abfss://box@account.dfs.core.windows.net/in/a.csv?sv=1&sig=abc"
    with subprocess.Popen([sys.executable, "-c", EMPTY_STORE], stdout=subprocess.PIPE) as server:
        try:
            endpoint = f"http://127.0.0.1:{int(server.stdout.readline())}"
            location = Location.parse(
                uri, {"azure_storage_endpoint": endpoint, "allow_http": "true"}
            )
            filesystem, path = location.filesystem()
            with pytest.raises(FileNotFoundError):
                filesystem.open_input_file(path)
        finally:
            server.kill()
        assert server.stdout.readline().strip() == b"/box/in/a.csv?sv=1&sig=abc"
    assert location.spark_options() == {
        "fs.azure.account.auth.type.account.dfs.core.windows.net": "SAS",
        "fs.azure.sas.fixed.token.account.dfs.core.windows.net": "sv=1&sig=abc",
    }
