"""The steps of docs/guide.md, for whichever install is to follow them."""

import shlex
from pathlib import Path

from tests.support.doc_examples import fenced_blocks

GUIDE = "docs/guide.md"


def commands_of(page: str) -> list[list[str]]:
    """The arguments of each `socialads` command in a page's bash blocks."""
    lines = "".join(fenced_blocks(page, "bash")).replace("\\\n", "").splitlines()
    return [shlex.split(line.removeprefix("socialads ")) for line in lines]


def follow_guide(folder: Path, run_command, run_python) -> None:
    (folder / "market.toml").write_text(*fenced_blocks(GUIDE, "toml"))
    for arguments in commands_of(GUIDE):
        run_command(*arguments)
    run_python(*fenced_blocks(GUIDE, "python"))
