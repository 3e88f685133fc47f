"""Finds the format of a text column's dates from a sample, without Spark."""

import itertools
import re
from collections.abc import Sequence
from datetime import datetime

from unify_spark.errors import SpecError

_ISO = re.compile(r"\d{4}-\d\d?-\d\d?([T ]\d\d?:\d\d.*)?")

# Each spelling as Python and as Spark write it.
_DATES = {
    "%Y/%m/%d": "yyyy/M/d",
    "%Y.%m.%d": "yyyy.M.d",
    "%Y. %m. %d.": "yyyy. M. d.",
    "%Y年%m月%d日": "yyyy年M月d日",
    "%Y년 %m월 %d일": "yyyy년 M월 d일",
    "%Y%m%d": "yyyyMMdd",
    "%d.%m.%Y": "d.M.yyyy",
    "%d.%m.%y": "d.M.yy",
    "%d/%m/%Y": "d/M/yyyy",
    "%m/%d/%Y": "M/d/yyyy",
    "%d/%m/%y": "d/M/yy",
    "%m/%d/%y": "M/d/yy",
    "%d-%m-%Y": "d-M-yyyy",
    "%m-%d-%Y": "M-d-yyyy",
    "%d %b %Y": "d MMM yyyy",
    "%d %B %Y": "d MMMM yyyy",
    "%d-%b-%Y": "d-MMM-yyyy",
    "%d-%b-%y": "d-MMM-yy",
    "%b %d, %Y": "MMM d, yyyy",
    "%B %d, %Y": "MMMM d, yyyy",
    "%b %d %Y": "MMM d yyyy",
}
_TIMES = {
    "": "",
    " %H:%M": " H:mm",
    " %H:%M:%S": " H:mm:ss",
    " %H:%M:%S.%f": " H:mm:ss.SSSSSS",
    " %I:%M %p": " h:mm a",
    " %I:%M:%S %p": " h:mm:ss a",
}


def detect_patterns(name: str, sample: Sequence[str]) -> list[str] | None:
    """Spark patterns that between them read the sample, or None for ISO 8601."""
    sample = sample[:: max(1, len(sample) // 500)]
    iso = [value for value in sample if _ISO.fullmatch(value) and value[-1] not in "Mm"]
    if 2 * len(iso) >= len(sample):
        return None
    dates = {"%Y-%m-%d": "yyyy-M-d"} | _DATES
    readings = {
        date: [_time_that_reads(value, date) for value in sample]
        for date in dates
        if _time_that_reads(sample[0], date) is not None
    }
    fitting = [date for date, times in readings.items() if None not in times]
    if not fitting:
        raise SpecError(
            f"{name!r} is text such as {sample[0]!r}, in no single known spelling of dates; "
            "give its Spark pattern, as in options: {time_format: d.M.yyyy H:mm}"
        )
    for first, second in itertools.combinations(fitting, 2):
        if first.lower().replace("%b", "") != second.lower().replace("%b", ""):
            either = [dates[d] + _TIMES[readings[d][0] or ""] for d in (first, second)]
            raise SpecError(
                f"{name!r} has dates such as {sample[0]!r}, which can be read day first or month "
                f"first; set options: {{time_format: {either[0]}}} or {either[1]}"
            )
    times = sorted({time for time in readings[fitting[0]] if time is not None}, reverse=True)
    return [dates[date] + _TIMES[time] for date in fitting for time in times]


def _time_that_reads(value: str, date: str) -> str | None:
    if date == "%Y%m%d" and not re.match(r"\d{8}(?!\d)", value):
        return None
    for time in _TIMES:
        if time.count(":") == value.count(":"):
            try:
                datetime.strptime(value, date + time)
            except ValueError:
                continue
            return time
    return None
