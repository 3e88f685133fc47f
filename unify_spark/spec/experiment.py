"""The spec of one experiment."""

import zoneinfo
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from itertools import pairwise

from unify_spark.errors import SpecError, listing, suggestion
from unify_spark.spec.allocation import SHARES, Phase, mean_shares
from unify_spark.spec.applicability import FOR_RANKINGS, NEEDS, default_estimators
from unify_spark.spec.check_names import CHECKS
from unify_spark.spec.inference import CHANGE, Amount, Prior, Sequential
from unify_spark.spec.limits import MAX_ARMS, MAX_POLICIES
from unify_spark.spec.logs import Ranking
from unify_spark.spec.metric import Metric
from unify_spark.spec.source import Fact, FilteredLoad, Source
from unify_spark.spec.summaries import (
    METRIC_KEYS,
    SPEC_KEYS,
    Summaries,
    refuse_keys_of_rows,
    with_outcomes,
)
from unify_spark.spec.values import (
    DAY,
    LABEL,
    TEXT,
    Kind,
    Section,
    choice,
    key,
    list_of,
    located,
    mapping_of,
    number,
    section,
    whole,
)

# A segment that every experiment with a time has: the week of first exposure.
ENTRY_WEEK = "entry_week"


def _time_zone(value: object) -> str:
    name: str = TEXT.read(value)
    try:
        zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        known = sorted(zoneinfo.available_timezones())
        raise SpecError(f"unknown time zone {name!r}; {suggestion(name, known)}") from None
    return name


@dataclass(frozen=True, kw_only=True)
class Spec(Section):
    """An A/B test (`arm`), a log of decisions (`propensity`), or a test with logged policies."""

    name: str = key(TEXT, "The experiment's name in results and stored tables.", required=True)
    source: Source = key(section(Source), "The table of rows or exposures.", Source())
    arm: str | None = key(TEXT, "The arm that a row was assigned to.")
    control: str = key(LABEL, "The arm or policy that the others are compared with.", required=True)
    allocation: Mapping[str, float] = key(
        SHARES, "The planned share of each arm, on any scale.", {}
    )
    unit: str | None = key(TEXT, "Rows are first rolled up to one per unit.")
    segments: tuple[str, ...] = key(list_of(TEXT), "Each gives a breakdown beside the total.", ())
    propensity: str | None = key(TEXT, "The logging policy's probability of the logged action.")
    policies: Mapping[str, str] = key(
        mapping_of(LABEL, TEXT), "Each policy's probability of the logged action.", {}
    )
    metrics: tuple[Metric, ...] = key(list_of(section(Metric)), "What to measure.", ())
    facts: Mapping[str, Fact] = key(mapping_of(TEXT, section(Fact)), "Named event tables.", {})
    estimators: tuple[str, ...] = key(
        list_of(choice(*NEEDS)), "The last one that applies is a metric's headline.", ()
    )
    variance: str | None = key(choice("per_arm", "pooled"), "The weighted estimators' variance.")
    confidence: float = key(number(above=0.5, below=1), "The level of every interval.", 0.95)
    timezone: str = key(Kind(_time_zone, {"type": "string"}), "The zone that days follow.", "UTC")
    lookback_days: int = key(whole(0, 3660), "Days that a night reads again for late rows.", 3)
    sequential: Sequential | None = key(section(Sequential), "Intervals that allow peeking.")
    correction: str = key(choice("none", "holm", "bh"), "The multiple-testing correction.", "none")
    family: str = key(choice("totals", "all"), "Correct over totals, or segments too.", "totals")
    prior: Prior | None = key(section(Prior), "The prior for chance_to_beat; flat by default.")
    clip: float | None = key(number(above=1), "The largest weight that a policy may give a row.")
    seed: int = key(whole(0, 2**31 - 1), "Seeds the folds of learned models and A/A splits.", 0)
    start: date | None = key(DAY, "The first day on which an exposure counts.")
    end: date | None = key(DAY, "The last day on which an exposure or an event counts.")
    strata: tuple[str, ...] = key(list_of(TEXT), "Columns within which units were randomised.", ())
    phases: tuple[Phase, ...] = key(list_of(section(Phase)), "Splits that changed over time.", ())
    accept: tuple[str, ...] = key(list_of(choice(*CHECKS)), "Checks that may only warn.", ())
    smallest_effect: Amount | None = key(
        CHANGE, "The least gain worth shipping, in the goal's units or such as 0.5%."
    )
    summaries: Summaries | None = key(section(Summaries), "The columns of a source of totals.")
    activation: str | None = key(TEXT, "A fact. Units enter at their first such event, if any.")
    weight: str | None = key(TEXT, "How many decisions a row stands for, in a sampled log.")
    slate: str | None = key(TEXT, "Groups a slate's rows, one for each slot, into one decision.")
    ranking: Ranking | None = key(section(Ranking), "A log of rankings, weighted by position.")
    max_weight: float | None = key(number(least=1), "The largest weight that a log could draw.")

    def __post_init__(self) -> None:
        if self.summaries:
            object.__setattr__(self, "metrics", with_outcomes(self.metrics))
        super().__post_init__()

    @cached_property
    def roles(self) -> Mapping[str, str]:
        """Each metric's role. With no goal named, the first that has no role is the goal."""
        roles = {m.name: "guardrail" if m.margin else m.role for m in self.metrics}
        if "goal" not in roles.values() and None in roles.values():
            roles[next(name for name, role in roles.items() if not role)] = "goal"
        return {name: role or "secondary" for name, role in roles.items()}

    @cached_property
    def deciding(self) -> frozenset[str]:
        """The names of the goals and the guardrails."""
        return frozenset(name for name, role in self.roles.items() if role != "secondary")

    @cached_property
    def names_a_role(self) -> bool:
        return any(metric.role for metric in self.metrics)

    def correction_family(self, metric: Metric) -> str | None:
        """Metrics of one family are corrected together. One with a margin is in none: every
        margin must be kept, so they need no correction."""
        if metric.margin:
            return None
        return self.roles[metric.name] if self.names_a_role else "all"

    def estimators_for(self, metric: Metric) -> tuple[str, ...]:
        """The estimators that apply to a metric. The last is its headline."""
        if metric.quantile:
            return ("quantile",)
        if self.ranking:
            return FOR_RANKINGS
        chosen = self.estimators or default_estimators(bool(self.arm), bool(self.policies))
        return tuple(name for name in chosen if NEEDS[name].metric_has(metric))

    def fact(self, named: Fact | str) -> Fact:
        return self.facts[named] if isinstance(named, str) else named

    def facts_of(self, metric: Metric) -> list[Fact | str]:
        """The tables of events that a metric's value depends on."""
        return [*metric.facts, *filter(None, [self.activation])]

    def load_of(self, named: Fact | str) -> str:
        """The name under which a fact's rows are counted by day, whatever its filter."""
        fact = self.fact(named)
        return f"{fact.location or named} by {fact.time}"

    def loads_of(self, metric: Metric) -> set[str]:
        """The names of all counts by day that a metric's value depends on."""
        facts = self.facts_of(metric)
        return {*map(self.load_of, facts), *map(self.filtered_load_of, facts)}

    @property
    def filtered_loads(self) -> dict[str, FilteredLoad]:
        """The facts that take only some of their table's rows, by the name of their own counts."""
        return {
            self.filtered_load_of(named): FilteredLoad(self.load_of(named), where)
            for metric in self.metrics
            for named in self.facts_of(metric)
            if (where := self.fact(named).filter)
        }

    def filtered_load_of(self, named: Fact | str) -> str:
        """The name under which the rows that pass a fact's filter are counted by day."""
        where = self.fact(named).filter
        return self.load_of(named) + (f" where {where}" if where else "")

    @property
    def origin(self) -> str:
        """What an error names: the file that the spec came from, or else the spec."""
        return str(getattr(self, "file", self.name))

    def tables(self) -> list[Source]:
        """The source, and each fact table that a metric uses."""
        return [self.source, *(self.fact(each) for m in self.metrics for each in self.facts_of(m))]

    @cached_property
    def planned(self) -> Mapping[str, float]:
        """The arms that have a share, with that share, or its mean over the phases."""
        if self.phases:
            return mean_shares([phase.allocation for phase in self.phases])
        return {arm: share for arm, share in self.allocation.items() if share}

    @property
    def first_day(self) -> date | None:
        return self.start or (self.phases[0].start if self.phases else None)

    def last_day(self, as_of: date | None) -> date | None:
        return min(filter(None, (self.end, as_of)), default=None)

    @property
    def is_stratified(self) -> bool:
        return bool(self.strata or self.phases)

    @property
    def all_policies(self) -> Mapping[str, str]:
        """The policies or the rankers."""
        return self.ranking.ranks if self.ranking else self.policies

    @property
    def candidates(self) -> tuple[str, ...]:
        """The policies other than the control."""
        return tuple(name for name in self.all_policies if name != self.control)

    @property
    def is_mergeable(self) -> bool:
        return all(metric.is_mergeable for metric in self.metrics)

    @property
    def pooled_variance(self) -> bool:
        return self.variance == "pooled" or not self.arm

    def _check(self) -> None:
        if "${" in self.name:  # Delta would expand it in the predicate that replaces results.
            raise SpecError(f"name: {self.name!r} holds ${{...}}; was a variable left unfilled?")
        if self.summaries:
            self._check_summaries()
        elif not self.metrics:
            raise SpecError("the key 'metrics' is required: list at least one")
        elif self.smallest_effect and "goal" not in self.roles.values():
            raise SpecError("smallest_effect is a goal's, and no metric is one; set role: goal")
        _refuse_repeats("metrics", (metric.name for metric in self.metrics))
        _refuse_repeats("segments", self.segments)
        _refuse_repeats("estimators", self.estimators)
        _refuse_repeats("strata", self.strata)
        self._check_days()
        if self.arm:
            self._check_test()
        else:
            self._check_log()
        if self.slate and not self.policies:
            raise SpecError("slate needs policies, with each one's probability in each slot")
        if self.clip and not self.all_policies:
            raise SpecError("clip limits the weights of policies, and there are none")
        if self.allocation or self.phases:
            place = "phases" if self.phases else "allocation"
            self._check_labels(place, self.planned, MAX_ARMS, "arms with a share above 0")
        if self.policies:
            self._check_labels("policies", self.policies, MAX_POLICIES, "entries")
        if self.activation:
            with located("activation"):
                self._check_fact(self.activation)
        for metric in self.metrics:
            with located(f"metrics: {metric.name!r}"):
                self._check_metric(metric)

    def _check_summaries(self) -> None:
        refuse_keys_of_rows(self, SPEC_KEYS)
        if not self.arm:
            raise SpecError("summaries needs arm, the column that says whose totals a row holds")
        if self.source.time:
            raise SpecError("source: time needs rows; choose one day's totals with filter")
        if self.activation:
            with located("activation"):
                self._check_fact(self.activation)
        for metric in self.metrics:
            with located(f"metrics: {metric.name!r}"):
                refuse_keys_of_rows(metric, METRIC_KEYS)

    def _check_days(self) -> None:
        for name in ("start", "end", "phases"):
            if getattr(self, name) and not (self.source.time or self.summaries):
                raise SpecError(f"{name} needs source.time, to tell which day a row belongs to")
        if any(later.start <= earlier.start for earlier, later in pairwise(self.phases)):
            raise SpecError("phases: list them by their start, and give each a day of its own")
        if self.start and self.phases and self.start < self.phases[0].start:
            raise SpecError(f"start: {self.start} is before the first of the phases")
        if self.end and self.first_day and self.end < self.first_day:
            raise SpecError(f"end: {self.end} is before the start, {self.first_day}")

    def _check_test(self) -> None:
        for name in ("weight", "ranking", "max_weight"):
            if getattr(self, name):
                raise SpecError(f"{name} is for a log, and arm makes this an A/B test")
        if self.phases and self.allocation:
            raise SpecError("give allocation or phases, not both; each phase has its own")
        if self.arm in self.strata:
            raise SpecError("strata: the arm cannot be one; name what was known before it")
        if self.policies and self.is_stratified and self.variance == "pooled":
            raise SpecError("variance: pooled needs one split for all units; use per_arm")
        if self.propensity:
            raise SpecError(
                "give arm (an A/B test) or propensity (a log), not both; "
                "in a test with policies, the logging policy follows from allocation"
            )
        if self.policies and set(self.policies) != set(self.planned):
            raise SpecError(
                f"policies: a test needs an allocation with the same arms; policies has "
                f"{listing(self.policies)} and allocation has {listing(self.planned)}"
            )

    def _check_log(self) -> None:
        if self.ranking:
            self._check_ranking(self.ranking)
        elif not (self.propensity and self.policies):
            raise SpecError("give arm for an A/B test, or propensity and policies for a log")
        for name in ("allocation", "phases", "strata"):
            if getattr(self, name):
                raise SpecError(f"{name}: a log has no arms to allocate")
        if self.variance == "per_arm":
            raise SpecError("variance: a log has no arms, so its variance is always pooled")
        for name in self.estimators:
            if NEEDS[name].arms:
                usable = listing(other for other, needs in NEEDS.items() if not needs.arms)
                raise SpecError(f"estimators: {name} needs arm; a log can use {usable}")

    def _check_ranking(self, ranking: Ranking) -> None:
        for name in ("propensity", "policies", "slate"):
            if getattr(self, name):
                raise SpecError(f"give ranking or {name}, not both")
        if not self.unit:
            raise SpecError("ranking needs unit, the query that a row's item was ranked for")
        if others := [name for name in self.estimators if name not in FOR_RANKINGS]:
            raise SpecError(
                f"estimators: a ranking's weights do not average 1, so {others[0]} would be "
                f"biased; use {listing(FOR_RANKINGS)}"
            )
        self._check_labels("ranking: ranks", ranking.ranks, MAX_POLICIES, "rankers")

    def _check_reward(self, metric: Metric) -> None:
        if metric.reward_range and not self.all_policies:
            raise SpecError("reward_range bounds what weights can hide, and there are no policies")
        if metric.missing == "no_event" and self.all_policies:
            raise SpecError("missing: no_event would leave out what a policy causes; use zero")
        if self.ranking and (metric.prediction or metric.reward_model):
            raise SpecError("a ranking is weighted by position alone; drop the model of the reward")
        if self.ranking and metric.denominator and not metric.constant_denominator:
            raise SpecError("denominator: a ranking weighs only rewards that need a look")
        if self.slate and metric.reward_model:
            raise SpecError("reward_model learns one action's reward; give a slate a prediction")
        if self.weight and metric.aggregate != "sum":
            raise SpecError("aggregate: a sampled log lacks some of a unit's rows; use sum")

    def _check_labels(self, name: str, labels: Mapping[str, object], limit: int, what: str) -> None:
        if not 2 <= len(labels) <= limit:
            raise SpecError(f"{name}: needs from 2 to {limit} {what}, and has {len(labels)}")
        if self.control not in labels:
            hint = suggestion(self.control, labels)
            raise SpecError(f"control: {self.control!r} is not in {name}; {hint}")

    def _check_metric(self, metric: Metric) -> None:
        if not self.estimators_for(metric):
            needs = "; ".join(f"{name} needs {NEEDS[name].described}" for name in self.estimators)
            raise SpecError(f"no estimator applies: {needs}")
        self._check_reward(metric)
        if metric.aggregate != "sum" and not self.unit:
            raise SpecError("aggregate needs unit")
        if metric.aggregate in ("first", "last", "active_days") and not self.source.time:
            raise SpecError(f"aggregate: {metric.aggregate} needs source.time")
        if metric.is_of_events and not self.unit:
            raise SpecError("quantile_of: events needs unit; without it, each row is ranked anyway")
        if self.all_policies and (
            metric.aggregate not in ("sum", "mean") or metric.at_least is not None
        ):
            raise SpecError(
                "aggregate and at_least: only a sum or a mean can be weighted by policies"
            )
        if (metric.covariates or metric.features) and not self.arm:
            raise SpecError(
                "covariates and features adjust an A/B test; "
                "in a log, give a prediction or a reward_model"
            )
        if (metric.cap or metric.quantile) and self.all_policies:
            raise SpecError("cap and quantile do not apply with policies; write IF(y > 9, 9, y)")
        if metric.reward_model and set(metric.reward_model.policies) != set(self.policies or [""]):
            raise SpecError(
                f"reward_model: policies: has {listing(metric.reward_model.policies)}, "
                f"and the spec's policies are {listing(self.policies)}"
            )
        if metric.policy_predictions:
            wanted = set(self.policies or self.planned or [self.control])
            given = set(metric.policy_predictions)
            if wanted - given or (self.policies and given - wanted):
                raise SpecError(
                    f"policy_predictions: has {listing(sorted(given))}, "
                    f"and needs {listing(sorted(wanted))}"
                )
        for named in metric.facts:
            self._check_fact(named)

    def _check_fact(self, named: Fact | str) -> None:
        if isinstance(named, str) and named not in self.facts:
            hint = suggestion(named, self.facts) if self.facts else "define it under facts"
            raise SpecError(f"fact: unknown table {named!r}; {hint}")
        if self.all_policies:
            raise SpecError("fact: with policies, an outcome must be on its decision's own row")
        if not (self.unit and self.source.time):
            raise SpecError("fact needs unit and source.time, to find each unit's first exposure")


def _refuse_repeats(name: str, words: Iterable[str]) -> None:
    repeated = [word for word, count in Counter(words).items() if count > 1]
    if repeated:
        raise SpecError(f"{name}: {listing(repeated)} appears more than once")
