"""The patterns of --include, --exclude, --field and --keep-exact, which speak of names in a source."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache

from braceexpand import braceexpand

from qmfdist.errors import UsageError

_TOKEN = re.compile(r"\*\*/|\*\*|\*|\?|\[!?\]?[^\]/]*\]|.", re.DOTALL)
_WILDCARDS = {"**/": "(?:.*/)?", "**": ".*", "*": "([^/]*)", "?": "[^/]"}


def matcher(patterns: Sequence[str]) -> Callable[[str], bool]:
    """Whether a pattern fits the name or a folder above it. It may start at any folder."""
    compiled = [compile_pattern(pattern) for pattern in patterns]
    return lambda name: any(each.search(name) for each in compiled)


@lru_cache(maxsize=64)
def compile_pattern(pattern: str) -> re.Pattern[str]:
    """Each `*` is a group. A leading slash ties the pattern to the source's root."""
    start = "^" if pattern.startswith(("/", "./")) else "(?:^|/)"
    body = pattern.removeprefix("./").strip("/")
    try:
        choices = list(braceexpand(body, escape=False))
    except ValueError:  # unbalanced braces are part of a name
        choices = [body]
    spelt = ["".join(map(_spell, _TOKEN.findall(choice))) for choice in choices]
    try:
        return re.compile(rf"{start}(?:{'|'.join([*spelt, re.escape(body)])})(?:/|\Z)", re.DOTALL)
    except re.error as error:
        raise UsageError(f"{pattern!r} is not a valid pattern: {error}") from None


def _spell(token: str) -> str:
    if token.startswith("[") and len(token) > 2:
        inside = token[1:-1].replace("\\", "\\\\").replace("[", "\\[")
        return f"[^{inside[1:]}]" if inside.startswith("!") else f"[{inside}]"
    return _WILDCARDS.get(token) or re.escape(token)
