"""The `socialads` command. Nothing heavy is imported until a command runs."""

import sys
import traceback
from collections.abc import Sequence

from socialads_spark.cli.startup import claim_process
from socialads_spark.errors import InputError
from socialads_spark.keywords import SWITCHES, flag_of


def main(arguments: Sequence[str] | None = None) -> None:
    """Exits with 2 on bad input and with 1 on any other failure."""
    if arguments is None:
        claim_process()
    from socialads_spark.cli.commands import app

    try:
        app(arguments, prog_name="socialads")
    except InputError as error:
        _fail(str(error), 2)
    except MemoryError:
        _fail("Out of memory. Lower --memory or --cores, or use a larger machine.", 1)
    except OSError as error:
        _fail(str(error), 1)
    except Exception:
        _fail(traceback.format_exc(), 1)


def task(arguments: Sequence[str] | None = None) -> None:
    """For a Databricks wheel task: returns on success, and raises on failure.

    Named parameters cannot give a bare word, so the command is `allocate` unless `--command=`
    or the first argument names another. Empty `--key=` parameters count as not given.
    """
    from socialads_spark.cli.commands import app
    from socialads_spark.cli.scheduled import dated

    off = {f"{flag_of(name)}=false" for name in SWITCHES}
    on = {f"{flag_of(name)}=true": flag_of(name) for name in SWITCHES}
    words = [
        word.replace("_", "-", word.partition("=")[0].count("_")) if word.startswith("--") else word
        for word in (sys.argv[1:] if arguments is None else arguments)
        if word.partition("=")[1:] != ("=", "")
    ]
    words = dated(words)
    named = [word for word in words if word.startswith("--command=")]
    words = [on.get(w.lower(), w) for w in words if w not in named and w.lower() not in off]
    if named or not words or words[0].startswith("-"):
        words.insert(0, named[-1].partition("=")[2] if named else "allocate")
    if code := app(words, prog_name="socialads", standalone_mode=False):
        raise RuntimeError(f"socialads was interrupted (exit code {code})")


def _fail(message: str, code: int) -> None:
    from socialads_spark.storage.locations import redact

    print(f"Error: {redact(message)}", file=sys.stderr)
    sys.exit(code)
