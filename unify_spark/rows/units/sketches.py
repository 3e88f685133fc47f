"""Keeps a unit's events for a quantile in bounded space, as counts of rounded values."""

SIGNIFICANT_DIGITS = 4


def compressed(bag: str) -> str:
    """The bag with its values rounded, and equal ones counted together."""
    scale = f"pow(10D, {SIGNIFICANT_DIGITS - 1} - floor(log10(abs(x.value))))"
    value = f"IF(abs(x.value) < 1e-300D, 0D, rint(x.value * {scale}) / {scale})"
    entries = f"sort_array(transform({bag}, x -> named_struct('value', {value}, 'times', x.times)))"
    # `transform` over an array of one is SQL's way to name a value.
    is_last = "NOT (get(s, i).value <=> get(s, i + 1).value)"
    ends = f"filter(transform(s, (x, i) -> i), i -> {is_last})"
    start = "coalesce(get(ends, j - 1) + 1, 0)"
    times = f"aggregate(slice(s, {start} + 1, e - {start} + 1), 0D, (n, x) -> n + x.times)"
    runs = f"transform(ends, (e, j) -> named_struct('value', get(s, e).value, 'times', {times}))"
    return f"transform(array({entries}), s -> transform(array({ends}), ends -> {runs})[0])[0]"
