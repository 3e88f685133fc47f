"""What the design of an experiment adds to its rows: phases, weeks and placebos."""

import re

from unify_spark.engine import sql
from unify_spark.moments import features
from unify_spark.rows.inputs import Inputs
from unify_spark.rows.plan import Key
from unify_spark.spec import Spec
from unify_spark.spec.experiment import ENTRY_WEEK
from unify_spark.tables.table import NESTED_TYPES, label_sql

_PHASE = " phase"  # A spec's names are trimmed, so none can be this one.
_USER = re.compile(r"(user|customer|visitor|account|member)[ _-]?(id|key)|uid", re.IGNORECASE)


def design_labels(spec: Spec, entry_day: str) -> dict[str, Key]:
    """The labels that follow from a unit's first day. A column of the same name comes first."""
    labels = {}
    if spec.phases:
        latest_first = " ".join(
            f"WHEN {entry_day} >= {sql.date(phase.start)} THEN '{phase.start}'"
            for phase in reversed(spec.phases)
        )
        labels[_PHASE] = Key(f"CASE {latest_first} END")
    if ENTRY_WEEK in spec.segments and spec.source.time:
        # Its Monday. The first day of 1970 was a Thursday.
        week = f"date_sub({entry_day}, pmod(unix_date({entry_day}) + 3, 7))"
        if spec.first_day:
            week = f"datediff({entry_day}, {sql.date(spec.first_day)}) DIV 7 + 1"
        labels[ENTRY_WEEK] = Key(f"CAST({week} AS STRING)")
    return labels


def strata_of(spec: Spec) -> list[str]:
    return [_PHASE] * bool(spec.phases) + list(spec.strata)


def placebos(inputs: Inputs) -> dict[str, str]:
    """For rows taken as independent that seem to name a user: coins tossed once for each user.
    The first counts the rows that have a user."""
    table = inputs.table
    name = next((name for name in table.schema if _USER.fullmatch(name.strip())), None)
    if name is None or isinstance(table.schema[name], NESTED_TYPES):
        return {}
    user = table.as_written(name)
    text = label_sql(user.sql, user.type)
    coins = inputs.projection.add(f"IF({text} IS NULL, 0L, xxhash64({text}) | 1L)")
    coins = inputs.decisions.shared(coins)
    return {
        features.placebo(bit): f"CAST(shiftright({coins}, {bit}) & 1 AS DOUBLE)"
        for bit in range(features.PLACEBOS + 1)
    }
