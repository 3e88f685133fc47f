"""Whether an effect differs between a segment's values."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from unify_spark.checks.cautions import FEWEST_UNITS
from unify_spark.checks.findings import Finding, p_text
from unify_spark.records.results import DraftRow


def segment_differences(rows: Sequence[DraftRow], alpha: float) -> Iterator[Finding]:
    """Cochran's Q over the headline effects. The tests share `alpha` among them."""
    groups: dict[tuple[str, str, str], list[DraftRow]] = {}
    for row in rows:
        is_large = min(row["n_treatment"], row["n_control"]) >= FEWEST_UNITS
        if row["headline"] and row["segment"] and row.get("std_error") and is_large:
            groups.setdefault((row["metric"], row["treatment"], row["segment"]), []).append(row)
    tested = {key: group for key, group in groups.items() if len(group) > 1}
    for (metric, treatment, segment), group in tested.items():
        effects = np.array([row["estimate"] for row in group])
        weights = np.array([row["std_error"] for row in group]) ** -2.0
        statistic = (weights * (effects - np.average(effects, weights=weights)) ** 2).sum()
        p_value = float(special.chdtrc(len(group) - 1, statistic))
        differs = p_value < alpha / len(tested)
        finding = "the effect differs" if differs else "no sign that the effect differs"
        yield Finding(
            "segment_difference",
            f"{metric}: {treatment} by {segment}",
            "warn" if differs else "pass",
            p_value,
            f"{finding} between {len(group)} values of {segment} ({p_text(p_value)})",
        )
