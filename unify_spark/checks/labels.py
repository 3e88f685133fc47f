"""Checks of the names that the spec and the data use."""

from collections.abc import Iterator

from unify_spark.checks.findings import Finding
from unify_spark.checks.record import DataCheck
from unify_spark.checks.subjects import Experiment
from unify_spark.errors import listing
from unify_spark.spec.labels import lookalikes
from unify_spark.spec.vocabulary import ESTIMATOR_NEEDS


def similar_labels(experiment: Experiment) -> Iterator[Finding]:
    pairing = experiment.pairing
    labels: dict[str | None, list[str]] = {pairing.spec.design.arm: list(pairing.arm_units)}
    for segment, value in pairing.breakdowns:
        if value is not None and segment != pairing.spec.design.arm:
            labels.setdefault(segment, []).append(value)
    for subject, found in labels.items():
        if groups := lookalikes(found):
            message = (
                f"{listing(groups[0])} are counted apart; "
                "if they mean the same, merge them with an expression such as lower(...)"
            )
            yield Finding("warn", len(groups), message, subject=subject)


def unused_estimator(experiment: Experiment) -> Iterator[Finding]:
    spec = experiment.pairing.spec
    used = {name for metric in spec.metrics for name in spec.estimators_for(metric)}
    for name in spec.estimators:
        if name not in used:
            message = f"{name} applies to no metric: it needs {ESTIMATOR_NEEDS[name].described}"
            yield Finding("warn", None, message, subject=name)


CHECKS = (
    DataCheck(
        name="unused_estimator",
        plain_words="A requested method could not be used",
        of_experiment=unused_estimator,
    ),
    DataCheck(
        name="similar_labels",
        plain_words="One group seems to be spelled in several ways",
        of_experiment=similar_labels,
    ),
)
