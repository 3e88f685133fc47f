"""Everything that a user's program can depend on, as a set of lines.

`python -m tests.support.surface` prints it, to record a release in tests/released_surface.txt.
"""

import argparse
import dataclasses
import inspect
import typing

import unify_spark
from unify_spark import cli
from unify_spark.spec.json_schema import json_schema

# The docs name these methods, and say that the class's other attributes are not public.
_ONLY = {
    "ExperimentMoments": ["merge"],
    **{name: [] for name in ("Spec", "Metric", "Source", "Fact")},
}


def _arguments(name, function):
    """Position matters only where an argument may be given by it."""
    yield name
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        place = "" if each.kind in (each.KEYWORD_ONLY, each.VAR_KEYWORD) else f" at {position}"
        yield f"{name} takes {each.name}{place}"
        if each.default is not each.empty:
            yield f"{name} defaults {each.name} to {each.default!r}"


def _class(name, kind):
    yield from (
        f"{name} is a {base.__name__}" for base in kind.__mro__ if issubclass(base, Exception)
    )
    if dataclasses.is_dataclass(kind) and name != "ExperimentMoments":
        yield from _arguments(name, kind)
    methods = [method for method, _ in inspect.getmembers(kind, inspect.isfunction)]
    for method in _ONLY.get(name, methods):
        if not method.startswith("_"):
            yield from _arguments(f"{name}.{method}", getattr(kind, method))


def _python():
    for name in unify_spark.__all__:
        yield name
        value = getattr(unify_spark, name)
        if inspect.isclass(value):
            yield from _class(name, value)
        elif callable(value):
            yield from _arguments(name, value)
    for entry_point in (cli.main, cli.nightly_task):
        yield from _arguments(f"cli.{entry_point.__name__}", entry_point)
    for job in (unify_spark.power, unify_spark.aa):
        record = typing.get_args(job.__annotations__["return"])[0]
        yield from (f"{job.__name__} gives {field.name}" for field in dataclasses.fields(record))


def _flags(parser, command):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, sub in action.choices.items():
                yield from _flags(sub, f"{command} {name}")
            continue
        for flag in action.option_strings or [action.dest]:
            yield f"{command} {flag}"
            yield from (f"{command} {flag} {choice}" for choice in action.choices or ())


def _keys(schema, path):
    yield from (f"{path} may be {word}" for word in schema.get("enum", ()))
    for name, inner in schema.get("properties", {}).items():
        yield f"{path}.{name}"
        yield from _keys(inner, f"{path}.{name}")
    nested = [schema.get("items"), schema.get("additionalProperties"), *schema.get("anyOf", ())]
    for inner in filter(None, nested):
        yield from _keys(inner, path)


def surface():
    return {*_python(), *_flags(cli.parser(), "unify-spark"), *_keys(json_schema(), "spec")}


if __name__ == "__main__":
    print(*sorted(surface()), sep="\n")
