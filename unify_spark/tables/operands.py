"""Works out how each operand of an expression is used: in `a + 1`, `a` must be a number."""

import enum
from dataclasses import dataclass, replace

from unify_spark.errors import SpecError
from unify_spark.tables import functions, limits
from unify_spark.tables.syntax import Node

EXACT_IN_DOUBLE = 2**53


class Use(enum.Enum):
    """What an expression does with a column. It settles how text is read."""

    ANY = enum.auto()
    NUMBER = enum.auto()
    DIVIDEND = enum.auto()  # of a remainder, which depends on its last digit
    TEXT = enum.auto()
    TIME = enum.auto()
    HASHED = enum.auto()


@dataclass(frozen=True)
class OperandContext:
    """What the operators and functions around an operand require of it."""

    widens: bool  # Whether 32-bit arithmetic may be done in 64 bits.
    is_result: bool  # Whether only arithmetic lies between it and the metric's number.
    use: Use = Use.ANY
    is_hashed: bool = False
    keeps_nan: bool = False
    keeps_zone: bool = False
    divisors: int = 0  # How many divisors it lies within.
    variables: frozenset[str] = frozenset()  # The parameters of the lambdas around it.

    def of_children(self, node: Node) -> list["OperandContext"]:
        name = node.action
        is_hashed = self.is_hashed or name in functions.HASHES
        names_nan = any("'nan'" in node.children[i].text.lower() for i in functions.compared(node))
        inner = replace(
            self,
            widens=self.widens and not is_hashed and name not in functions.NEEDS_ITS_TYPE,
            is_result=self.is_result and name in ("+", "-", "*", "/"),
            # A file's digits go straight to the stated type, whatever would be inferred.
            use=Use.TEXT if is_hashed and name in ("bigint", "long") else _use_of_operands(node),
            is_hashed=is_hashed,
            keeps_nan=self.keeps_nan or is_hashed or names_nan or name in functions.ASKS_FOR_NAN,
            keeps_zone=self.keeps_zone or name in functions.CONVERTS_ZONES,
            variables=self.variables | (node.children[0].names if name == "->" else frozenset()),
        )
        contexts = [inner] * len(node.children)
        if results := functions.results(node):
            use = self._use_of_results(node, results) if inner.use is Use.ANY else inner.use
            picked = replace(inner, use=use, is_result=self.is_result)
            for i in results:
                contexts[i] = picked
        if name in functions.DIVISIONS and len(contexts) == 2:
            if self.divisors >= limits.MAX_NESTED_DIVISORS:
                raise SpecError(
                    "the expression's divisors nest deeper than the limit of "
                    f"{limits.MAX_NESTED_DIVISORS}; compute it in steps, in a view"
                )
            contexts[0] = replace(inner, use=Use.NUMBER if name == "/" else Use.DIVIDEND)
            contexts[1] = replace(inner, divisors=self.divisors + 1)
        return contexts

    def _use_of_results(self, node: Node, results: list[int]) -> Use:
        if node.kind == "group" or self.use in (Use.NUMBER, Use.DIVIDEND, Use.TIME):
            return self.use
        beside_number = any(node.children[i].size is not None for i in results)
        return Use.NUMBER if self.is_result and beside_number else Use.ANY


def _use_of_operands(node: Node) -> Use:
    name = node.action
    if name in functions.ARITHMETIC:
        has_date = any(child.bare.kind == "literal" for child in node.children)
        return Use.ANY if has_date or any("interval" in n for n in node.names) else Use.NUMBER
    if name in functions.TAKES_NUMBERS:
        return Use.NUMBER
    if name in functions.READS_THE_CALENDAR and not ("to_" in name and node.children[1:]):
        return Use.TIME
    if functions.TAKES_TEXT.fullmatch(name):
        return Use.TEXT
    positions = functions.compared(node) + (functions.results(node) if name != "if" else [])
    peers = [node.children[i].bare for i in positions] if node.kind != "case" else []
    sizes = [peer.size for peer in peers if peer.size is not None]
    if any(isinstance(size, int) and size >= EXACT_IN_DOUBLE for size in sizes):
        return Use.TEXT  # Spark compares it with a BIGINT to the last digit.
    is_ordering = name in ("<", "<=", ">", ">=", "between", "least", "greatest")
    if not is_ordering and node.kind != "group" and any(peer.kind == "string" for peer in peers):
        return Use.TEXT
    return Use.NUMBER if sizes and (is_ordering or name in functions.COMPARISONS) else Use.ANY
