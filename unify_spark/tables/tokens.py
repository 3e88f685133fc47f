"""Splits Spark SQL text into tokens, each with its position in the text."""

import re
from typing import NamedTuple

_TOKEN = re.compile(
    r"""(?P<skip>\s+|--[^\n]*|/\*.*?\*/)
    |(?P<string>[rR](?:'[^']*'|"[^"]*")|(?:(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")\s*)+)
    |(?P<quoted>`(?:[^`]|``)*`)
    |(?P<number>(?i:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?(?:bd|[lsydf])?)(?!\w))
    |(?P<word>\w+)
    |(?P<symbol><=>|>>>|<<|>>|<=|>=|<>|![=<>]|==|=>|->|\|\||::|.)""",
    re.VERBOSE | re.DOTALL,
)


class Token(NamedTuple):
    """`kind` is string, quoted, number, word or symbol."""

    kind: str
    text: str
    start: int
    end: int

    @property
    def key(self) -> str:
        """A word or a symbol in lower case; empty for a literal or a quoted name."""
        return self.text.lower() if self.kind in ("word", "symbol") else ""

    @property
    def name(self) -> str:
        return self.text[1:-1].replace("``", "`") if self.kind == "quoted" else self.text


def tokens_of(text: str) -> list[Token]:
    return [
        Token(found.lastgroup or "", found[0], found.start(), found.end())
        for found in _TOKEN.finditer(text)
        if found.lastgroup != "skip"
    ]
