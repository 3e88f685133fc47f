"""Sizes past which an expression is refused. Spark runs out of stack on more, and Sail crashes."""

MAX_BRACKETS = 40
MAX_CHAIN = 250
# Spark copies a guarded divisor, so the plan doubles with each divisor that lies within another.
MAX_NESTED_DIVISORS = 8
