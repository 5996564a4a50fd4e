"""The flags that an error advises, as lines to paste into a config."""

import json
import re
import shlex

HEADING = "\nAfter checking them, add these lines to your config in place of those flags:"
_FLAG = r"""^\S.*?(?:[Gg]ive|with) --(where|columns|sheet) ((?:"[^"]*"|'[^']*'|[^\s,"'])+)"""


def config_lines(message: str) -> str:
    """Take the first flag of each fault, unless the user has a NAME to fill in."""
    sections: dict[str, dict[str, str]] = {}
    for flag, words in re.findall(_FLAG, message, re.MULTILINE):
        key, _, value = shlex.split(words.rstrip("."))[0].partition(":" if flag == "where" else "=")
        if value and value != "NAME":
            sections.setdefault(flag, {}).setdefault(key, value)
    lines = [HEADING] if sections else []
    for flag, pairs in sections.items():
        lines.append(f"    [{flag}]")
        for pair in pairs.items():
            lines.append("    " + " = ".join(json.dumps(text, ensure_ascii=False) for text in pair))
    return "\n".join(lines)
