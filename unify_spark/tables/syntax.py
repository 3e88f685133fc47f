"""Finds the operands in an expression's text, so that one can be wrapped where it stands.

It neither validates nor reformats the text, so syntax that it does not know still reaches Spark as
written. A general SQL parser would print the expression anew, not always with Spark's meaning.
"""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from unify_spark.errors import SpecError
from unify_spark.spec.labels import folded
from unify_spark.tables import limits
from unify_spark.tables.tokens import Token, tokens_of

_LEVELS = (
    "->",
    "or",
    "and",
    "not",
    "is in between like ilike rlike regexp",
    "= == <> != < <= > >= <=> !< !>",
    "|",
    "^",
    "&",
    "<< >> >>>",
    "+ - ||",
    "* / % div",
)
_BINDING = {word: level for level, words in enumerate(_LEVELS, 1) for word in words.split()}
_PREDICATE, _TIGHTEST = _BINDING["is"], len(_LEVELS) + 1
_QUERY_WORDS = ("select", "with", "from", "values", "table")
_SEPARATORS = (",", "=>", "from", "for", "placing", "using", "escape", "distinct")
_LITERAL_TYPES = ("date", "time", "timestamp", "timestamp_ltz", "timestamp_ntz", "x")
_UNIT = re.compile(r"(year|quarter|month|week|day|dayofyear|hour|minute|(milli|micro)?second)s?|to")
_TAKES_UNIT = re.compile(r"extract|(date_?|timestamp|time)(add|diff)")
_END = Token("symbol", "", 0, 0)


@dataclass(eq=False)
class Node:
    """`kind` is name, number, string, literal, unit, opaque, group, call, cast, operator, prefix,
    case, index or field. `name` is the column, function, operator, field or type, folded."""

    kind: str
    name: str
    source: str
    start: int
    end: int
    children: Sequence["Node"] = ()
    depth: int = field(init=False)
    names: frozenset[str] = field(init=False)  # Its own and those of all below it.

    def __post_init__(self) -> None:
        self.depth = 1 + max((child.depth for child in self.children), default=0)
        self.names = frozenset([self.name]).union(*(child.names for child in self.children))
        _refuse_long_chain(self.depth)

    def spliced(self, parts: Sequence[str]) -> str:
        """Its own text, with `parts` where its children stand."""
        text, pieces, position = self.source, [], self.start
        for child, part in zip(self.children, parts, strict=True):
            changed = part != child.text
            pieces += [text[position : child.start], f" {part} " if changed else part]
            position = child.end
        return "".join(pieces) + text[position : self.end]

    @property
    def text(self) -> str:
        return self.source[self.start : self.end]

    @property
    def action(self) -> str:
        """The function, operator or type that it applies to its children."""
        return self.name if self.kind in ("call", "operator", "prefix", "cast", "literal") else ""

    @property
    def size(self) -> float | None:
        """A numeric literal's value, without its sign."""
        node = self.bare
        if node.kind == "prefix" and node.name in ("-", "+"):
            node = node.children[0].bare
        if node.kind != "number":
            return None
        digits = node.text.lower().rstrip("bdflsy")
        return int(digits) if digits.isdigit() and len(digits) < 40 else float(digits)

    @property
    def bare(self) -> "Node":
        """Without the brackets around it."""
        return self.children[0].bare if self.kind == "group" and len(self.children) == 1 else self


def parse(text: str) -> Node:
    """A group that spans the whole text."""
    tokens = tokens_of(text)
    _check_brackets(tokens)
    return Node("group", "", text, 0, len(text), _Parser(text, tokens).operands())


def _check_brackets(tokens: Sequence[Token]) -> None:
    depth = 0
    for token in tokens:
        depth += (token.key in ("(", "[")) - (token.key in (")", "]"))
        depth += (token.key == "case") - (token.key == "end" and depth > 0)
        if depth > limits.MAX_BRACKETS:
            raise SpecError(
                f"the expression's brackets nest deeper than the limit of {limits.MAX_BRACKETS}; "
                "compute it in steps, in a view"
            )
    steps = list(itertools.accumulate((t.key == "(") - (t.key == ")") for t in tokens))
    if steps and min(steps) < 0:  # It would close the bracket that is put around it.
        raise SpecError("the expression closes a bracket that it has not opened")


def _refuse_long_chain(length: int) -> None:
    if length > limits.MAX_CHAIN + 2:  # The outer group and the last operand are not operations.
        raise SpecError(
            f"the expression chains more operations than the limit of {limits.MAX_CHAIN}; "
            "bracket its terms in groups, or compute it in a view"
        )


class _Parser:
    def __init__(self, text: str, tokens: Sequence[Token]) -> None:
        self._text, self._tokens = text, tokens
        self._position = self._depth = 0

    def operands(self, *closers: str) -> list[Node]:
        """Every expression up to one of the closing words, which is left unread."""
        found = []
        while self._peek() is not _END and self._peek().key not in closers:
            if self._peek().key in _SEPARATORS:
                self._take()
            else:
                found.append(self._expression(0))
        return found

    def _peek(self, ahead: int = 0) -> Token:
        position = self._position + ahead
        return self._tokens[position] if position < len(self._tokens) else _END

    def _take(self) -> Token:
        token = self._peek()
        self._position += token is not _END
        return token

    def _skip(self, *keys: str) -> bool:
        return self._peek().key in keys and bool(self._take())

    def _node(self, kind: str, name: str, start: int, children: Sequence[Node] = ()) -> Node:
        return Node(kind, name, self._text, start, self._tokens[self._position - 1].end, children)

    def _expression(self, floor: int) -> Node:
        self._depth += 1
        _refuse_long_chain(self._depth)
        left = self._suffixed(self._primary())
        while True:
            negated = self._peek().key in ("not", "!")
            operator = self._peek(negated).key
            level = _BINDING.get(operator, 0)
            if level <= floor or operator == "not" or (negated and level != _PREDICATE):
                break
            self._position += 1 + negated
            rest = self._right_side(operator, level)
            left = self._node("operator", operator, left.start, [left, *rest])
        self._depth -= 1
        return left

    def _right_side(self, operator: str, level: int) -> list[Node]:
        if operator == "is":
            self._skip("not")
            if self._take().key != "distinct":
                return []
            self._skip("from")
        if operator == "in" and self._peek().key == "(" and self._peek(1).key not in _QUERY_WORDS:
            self._take()
            return self._closed(")")
        if level == _PREDICATE and self._peek(1).key == "(":
            self._skip("any", "all", "some")
        found = [self._expression(level)]
        if operator == "between" and self._skip("and"):
            found.append(self._expression(level))
        while operator in ("and", "or") and self._skip(operator):
            found.append(self._expression(level))
        return found

    def _closed(self, closer: str) -> list[Node]:
        found = self.operands(closer)
        self._take()
        return found

    def _primary(self) -> Node:
        if self._peek() is _END:
            end = self._tokens[-1].end
            return Node("opaque", "", self._text, end, end)
        token, following = self._take(), self._peek()
        if token.kind in ("number", "string"):
            return self._node(token.kind, "", token.start)
        if token.key in ("not", "!", "-", "+", "~"):
            floor = _BINDING["not"] if token.key in ("not", "!") else _TIGHTEST
            return self._node("prefix", token.key, token.start, [self._expression(floor)])
        if token.key in ("(", "exists") and self._peek(token.key != "(").key in _QUERY_WORDS:
            first = self._position
            self._skip_brackets("(", ")", int(token.key == "("))
            inside = self._tokens[first : self._position]
            _refuse_long_chain(sum(each.key in _BINDING for each in inside))
            return self._node("opaque", "", token.start)
        if token.key == "(":
            return self._node("group", "", token.start, self._closed(")"))
        if token.kind == "symbol":
            return self._node("opaque", "", token.start)
        if token.key == "case" and any(each.key == "when" for each in self._tokens):
            return self._case(token)
        if following.key == "(":
            return self._call(token)
        if token.key == "interval" and self._skip_interval():
            return self._node("literal", "interval", token.start)
        if token.key in _LITERAL_TYPES and following.kind == "string":
            self._take()
            value = self._node("string", "", following.start)
            return self._node("literal", token.key, token.start, [value])
        return self._node("name", folded(token.name), token.start)

    def _suffixed(self, node: Node) -> Node:
        while True:
            if self._skip("["):
                node = self._node("index", "", node.start, [node, *self._closed("]")])
            elif self._skip(".", ":", "collate"):
                node = self._node("field", self._take().name.casefold(), node.start, [node])
            elif self._skip("::"):
                node = self._node("cast", self._type(), node.start, [node])
            else:
                return node

    def _call(self, function: Token) -> Node:
        name = function.name.casefold()
        self._take()
        if name in ("cast", "try_cast"):
            children = self.operands("as", ")")
            target = self._type() if self._skip("as") else ""
            self._skip_brackets("(", ")", 1)
            return self._node("cast", target, function.start, children)
        children = self._closed(")")
        if _TAKES_UNIT.fullmatch(name) and len(children) == (2 if name == "extract" else 3):
            children[0].kind = "unit"  # DAY here is not the column of that name.
        return self._node("call", name, function.start, children)

    def _case(self, first: Token) -> Node:
        """Its name has a letter for each child: the `s`ubject, a `w`hen, or a `t`hen or else."""
        roles, role, children = "", "s", []
        while True:
            found = self.operands("when", "then", "else", "end", ")")
            roles += role * len(found)
            children += found
            word = self._peek().key
            if not self._skip("when", "then", "else"):
                self._skip("end")
                return self._node("case", roles, first.start, children)
            role = "w" if word == "when" else "t"

    def _type(self) -> str:
        name = self._take().key
        if self._peek().key == "(":
            self._skip_brackets("(", ")", 0)
        elif name in ("array", "map", "struct"):
            self._skip_brackets("<", ">", 0)
        return name

    def _skip_brackets(self, opener: str, closer: str, depth: int) -> None:
        while self._peek() is not _END:
            key = self._take().key
            depth += key.count(opener) - key.count(closer)
            if depth <= 0:
                return

    def _skip_interval(self) -> bool:
        first = self._position
        while True:
            signed = self._peek().key in ("-", "+")
            value, has_unit = self._peek(signed), _UNIT.fullmatch(self._peek(signed + 1).key)
            is_whole_text = value.kind == "string" and self._position == first
            if not (is_whole_text or (value.kind in ("number", "string") and has_unit)):
                return self._position > first
            self._position += 1 + signed
            while _UNIT.fullmatch(self._peek().key):
                self._take()
