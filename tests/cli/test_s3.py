"""Sources and destinations on S3, and credentials that stay out of sight."""

from urllib.parse import quote

import pytest
from deltalake import write_deltalake

from socialads_spark.storage.locations import Location
from tests.support.command import socialads, stored
from tests.support.s3 import KEY_ID, SECRET
from tests.support.stars import ADS, BEST, BIG, EDGES, SMALL, flags, pairs, saved

pytestmark = pytest.mark.slow

SPELLINGS = (SECRET, quote(SECRET, safe=""))


def upload(s3, tmp_path):
    for ad, rows in ((BIG, EDGES[:3]), (SMALL, EDGES[3:])):
        key = f"edges/ad_id={quote(ad, safe='')}/part.parquet"
        s3.put(key, saved(rows, tmp_path / "part.parquet").read_bytes())
    s3.put("ads.csv", saved(ADS, tmp_path / "ads.csv").read_bytes())
    users = Location.parse(f"{s3.uri}/users")
    rows = EDGES.select(["dst", "p"]).rename_columns(["user_id", "attention"])
    write_deltalake(users.uri, rows, storage_options=users.delta_options)


@pytest.mark.parametrize("given_in", ["environment", "uri", "options"])
def test_a_run_from_s3_to_s3_shows_no_credentials(given_in, s3, tmp_path, monkeypatch):
    upload(s3, tmp_path)
    root, options = s3.uri, ["--engine=local"]
    if given_in == "uri":
        root = f"s3://{KEY_ID}:{SPELLINGS[1]}@{s3.name}"
    elif given_in == "options":
        options += [f"--storage-options={name}={value}" for name, value in s3.options.items()]
    sources = [f"--edges={root}/edges", f"--ads={root}/ads.csv", f"--users={root}/users"]
    with monkeypatch.context() as patch:
        if given_in != "environment":  # not unset, or a client would look for others elsewhere
            patch.setenv("AWS_SECRET_ACCESS_KEY", "another-secret")
        options.append(f"--out={root}/out")
        allocated = socialads("allocate", *sources, *options, "--max-seeds=2", "--json")
        reported = socialads("report", f"--html={root}/run.html", *options)
        failed = socialads("allocate", *sources, *options, f"--clicks={root}/absent")

    inputs = allocated.json["run"]["inputs"]
    assert (inputs["users"]["source"], inputs["users"]["delta_version"]) == (f"{s3.uri}/users", 0)
    assert pairs(stored(f"{s3.uri}/out")) == BEST
    assert (reported.code, failed.code) == (0, 2)
    assert f"nothing at {s3.uri}/absent" in failed.err
    objects = s3.contents()
    assert b"<html" in objects["run.html"]
    seen = f"{allocated}{reported}{failed}{objects}{stored(f'{s3.uri}/out', 'runs').to_pylist()}"
    assert [spelling for spelling in SPELLINGS if spelling in seen] == []


def test_a_missing_bucket_is_refused_before_sampling(s3, tmp_path):
    code, _, err = socialads("allocate", *flags(tmp_path), f"--out={s3.uri}-absent/out")
    assert code == 2
    assert "Sampling" not in err


@pytest.mark.parametrize(
    "mistake",
    [
        ["--storage-options", SECRET],
        ["--storage-options", "AWS_REGION=x", f"AWS_SECRET_ACCESS_KEY={SECRET}"],
        [f"s3://{KEY_ID}:{SECRET}@bucket/edges"],
    ],
)
def test_a_mistyped_command_line_shows_no_credentials(mistake):
    code, _, err = socialads("allocate", *mistake)
    assert code == 2
    assert SECRET not in err
