"""The JSON Schema of a spec file, made from the same declarations that read it."""

from typing import Any

from unify_spark.spec.experiment import Spec
from unify_spark.spec.metric import Metric
from unify_spark.spec.values import TEXT, list_of, section


def json_schema() -> dict[str, Any]:
    schema, metric = section(Spec).schema, section(Metric).schema
    shared = {"type": "string", "description": "The name of a metric in an included file."}
    overriding = metric | {
        "properties": {"use": shared, **metric["properties"]},
        "required": ["use"],
    }
    schema["properties"]["metrics"] = {
        "description": "What to measure.",
        "type": "array",
        "items": {"anyOf": [metric | {"required": ["name"]}, overriding, shared]},
    }
    measured = {"anyOf": [{"required": metric["required"]}, {"required": ["use"]}]}
    schema["if"] = {"not": {"required": ["summaries"]}}
    schema["then"] = {
        "required": ["metrics"],
        "properties": {"metrics": {"minItems": 1, "items": measured}},
    }
    schema["properties"]["include"] = {
        "description": "Files of shared `metrics` and `facts`, relative to this one.",
        **list_of(TEXT).schema,
    }
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "unify-spark spec",
    } | schema
