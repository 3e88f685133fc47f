"""What a spec measures and reads, in words. It needs no Spark."""

from collections.abc import Iterator

from unify_spark.report.text import printable
from unify_spark.spec import Source, Spec
from unify_spark.spec.sentences import sentence


def explanation(spec: Spec) -> str:
    lines = [spec.name, ""]
    lines += [f"{metric.name}: {sentence(spec, metric)}" for metric in spec.metrics]
    lines += ["", "It reads:", *(f"  {line}" for line in _reads(spec))]
    return "\n".join(map(printable, lines))


def _reads(spec: Spec) -> Iterator[str]:
    until = f" up to {spec.end}" if spec.end else ""
    since = f" from {spec.first_day}" if spec.first_day else ""
    where = f" where {spec.source.filter}" if spec.source.filter else ""
    rows = f"rows{where}{since}{until}" if where or since or until else "all rows"
    yield f"{_place(spec.source, 'the source')}: {rows}"
    before: dict[str, float] = {}
    for metric in spec.metrics:
        for named in spec.facts_of(metric):
            place = _place(spec.fact(named), str(named))
            days = metric.pre_period_days if named in metric.facts else None
            before[place] = max(before.get(place, 0), days or 0)
    for place, days in before.items():
        start = f"{days:g} days before the first exposure" if days else "the first exposure"
        yield f"{place}: events from {start}{until}, once for all metrics"


def _place(table: Source, name: str) -> str:
    return table.location or f"{name}, a DataFrame"
