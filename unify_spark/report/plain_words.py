"""Decisions, checks, estimators and savings, for a reader who is not a statistician."""

from unify_spark.errors import counted
from unify_spark.records.results import Check, Decision, ScorecardRow
from unify_spark.report import text
from unify_spark.report.outline import Outline

_PROBLEMS = {
    "sample_ratio": "The groups are not the sizes that were planned",
    "split_change": "The split between the groups changed during the test",
    "incomplete_strata": "Some blocks have only one group, and were left out",
    "small_strata": "The blocks are too small for this metric",
    "repeated_units": "People are counted several times each",
    "segment_balance": "The test seems to change which segment people are in",
    "missing_balance": "One group loses more of its values",
    "event_share": "The groups differ in how many people this metric counts",
    "denominator_shift": "A ratio moved only because its denominator did",
    "similar_units": "The tables spell people's identifiers differently",
    "prediction_balance": "The prediction explains the effect away",
    "missing_support": "The log lacks some of what this policy would do",
    "stalled_load": "A table has stopped receiving rows",
    "unfinished_day": "The day is not over yet",
    "segment_mix": "The split between the groups differs from segment to segment",
    "stratum_balance": "The test seems to change which block people are in",
    "activation_rate": "The groups differ in how many people got far enough to count",
    "activation_bias": "A shift in who got far enough to count could explain this result",
    "open_window": "People who have had their whole window do not show this result",
    "no_variation": "A guardrail never varied",
    "state_upgrade": "Stored state from an earlier release could not be fully corrected",
    "multiple_arms": "Some units saw more than one variant",
    "missing_arm": "Some rows do not say which variant they saw",
    "missing_unit": "Some rows do not say whose they are",
    "missing_time": "Some rows have no time",
    "multiple_segment_values": "Some units belong to several segments",
    "similar_labels": "One group seems to be spelled in several ways",
    "missing_outcome": "Some values are missing",
    "missing_covariate": "An adjustment's input is missing",
    "matched_events": "No events were found for the people in this test",
    "covariate_balance": "The groups differed in something measured before the test",
    "overlap_agreement": "Two ways of measuring the effect disagree",
    "effective_sample_size": "The log says little about this policy",
    "weight_mean": "The logged probabilities do not add up",
    "clipped_share": "Many weights were cut short",
    "cap": "The cap on extreme values distorts this metric",
    "segment_difference": "The effect is not the same for everyone",
    "unused_estimator": "A requested method could not be used",
}
ESTIMATORS = {
    "dim": "plain difference",
    "radim": "less the prediction",
    "cuped": "adjusted for covariates",
    "lin": "adjusted within each arm",
    "mlrate": "adjusted by a learned model",
    "quantile": "difference in quantiles",
    "ips": "weighted",
    "snips": "weighted, self-normalised",
    "beta_ips": "weighted, with a baseline",
    "dr": "doubly robust",
    "beta_dr": "doubly robust, with a baseline",
}
MARKS = {"better": "✔", "worse": "✖", "non_inferior": "=", "inconclusive": "○", "withheld": "!"}
_CALLS = {"ship": "✔", "stop": "✖", "wait": "…", "investigate": "!", "inconclusive": "○"}
# Results that were stored before metrics had roles have none.
ROLES = {"goal": "Goal", "guardrail": "Guardrails", "secondary": "Exploratory", None: ""}
WEIGHT_CHECKS = {
    "effective_sample_size": "Effective sample size",
    "weight_mean": "Mean weight",
    "largest_weight": "Largest weight",
    "clipped_share": "Share clipped",
}


def call(decision: Decision) -> str:
    return f"{_CALLS[decision.decision]} {text.decision(decision).capitalize()}"


def by_chance(outline: Outline) -> str:
    """How many secondary metrics stand out, beside how many would with no effect at all."""
    rows = [row for row in outline.headlines("secondary") if row.verdict not in (None, "withheld")]
    apart = "These play no part in the decision."
    if not rows:
        return apart
    level, count = 1 - rows[0].confidence, sum(row.verdict in ("better", "worse") for row in rows)
    seen = f"{apart} {count:,} of {len(rows):,} stand{'s' * (count == 1)} out"
    if any(row.p_adjusted is not None for row in rows):
        return f"{seen}, after a correction for their number."
    expected, is_bound = level * len(rows), text.is_sequential(rows[0])
    if expected >= 1:
        about = "at most" if is_bound else "about"
        return f"{seen}; with no effect at all, {about} {expected:,.0f} would by chance."
    chance = f"{'at most' if is_bound else 'about'} {1 - (1 - level) ** len(rows):.0%}"
    return f"{seen}; with no effect at all, one or more would in {chance} of tests."


def saving(row: ScorecardRow, outline: Outline) -> str:
    """What the headline's method gained over the plainest, as traffic at the rate so far."""
    saved = row.variance_reduction
    if saved is None or not 0.05 < saved < 1:
        return ""
    method = "Adjusting for what was known beforehand"
    if row.estimator not in ("radim", "cuped", "lin", "mlrate"):
        has_arms = any(each.estimator == "dim" for r in outline.results for each in r.estimators)
        method = "Using the policies' overlap" if has_arms else "The choice of estimator"
    days = [arrival.day for arrival in outline.arrivals]
    extra = ((max(days) - min(days)).days + 1) * saved / (1 - saved) if days else 0
    if extra < 1:
        return f"{method} was worth {1 / (1 - saved):,.1f}× the traffic."
    return f"{method} saved about {counted(round(extra), 'day')} of traffic."


def problems(outline: Outline) -> str:
    failed = sum(check.status == "fail" for check in outline.problems)
    return counted(failed, "failed check") if failed else counted(len(outline.problems), "warning")


def problem(check: Check) -> str:
    return _PROBLEMS.get(check.check, check.check.replace("_", " "))


def trust(outline: Outline) -> tuple[str, str]:
    """A status, and one sentence on whether the numbers can be relied on."""
    failed = sum(check.status == "fail" for check in outline.checks)
    if failed and any(each.decision != "investigate" for each in outline.decisions):
        return "fail", f"{counted(failed, 'check')} failed. Do not act on a withheld result."
    if failed:
        return "fail", f"Do not act on these results yet: {counted(failed, 'check')} failed."
    if outline.problems:
        warned = counted(len(outline.problems), "check")
        return "warn", f"No check failed, but {warned} gave a warning."
    return "pass", "The data passes every check."


def traffic(row: ScorecardRow) -> str:
    """Variance falls in step with traffic, so a share saved of one is that share of the other."""
    saved = row.variance_reduction
    if saved is None or abs(saved) < 0.005:
        return "no saving"
    if saved < 0:
        return f"needs {-saved:.0%} more traffic"
    return f"saves {min(saved, 0.99):.0%}" + (
        f", like {1 / (1 - saved):,.1f}× the traffic" if 0.05 < saved < 1 else ""
    )
