"""A figure that several estimators and checks ask for is worked out once."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVarTuple
from weakref import WeakKeyDictionary

from unify_spark.moments.state import Array

Arguments = TypeVarTuple("Arguments")


def remembered(function: Callable[[*Arguments], Array]) -> Callable[[*Arguments], Array]:
    """For as long as the first argument lives. It keeps the others alive, so they must not lead
    back to it. Callers share the array, so it is read-only."""
    known: WeakKeyDictionary[Any, dict[tuple[Any, ...], Array]] = WeakKeyDictionary()

    @wraps(function)
    def remembering(*arguments: *Arguments) -> Array:
        listed: tuple[Any, ...] = arguments
        results, rest = known.setdefault(listed[0], {}), listed[1:]
        if rest not in results:
            results[rest] = function(*arguments)
            results[rest].flags.writeable = False
        return results[rest]

    return remembering
