"""In any session, an expression gives what Spark gives in a session set to the spec's zone."""

import pytest

import unify_spark
from tests.support.specs import ab_spec
from unify_spark import SpecError
from unify_spark.engine.guards import Guards
from unify_spark.engine.session import is_sail
from unify_spark.tables.table import Table

ZONE = "spark.sql.session.timeZone"
START = 1772841600  # 2026-03-07, the day before New York's clocks go forward

EXPRESSIONS = [
    "to_date(at)",
    "CAST(at AS DATE) = day",
    "hour(at) + dayofweek(s.at)",
    "extract(day FROM at)",
    "string(at)",
    "date_format(at, 'EEE d')",
    "unix_seconds(date_trunc('DAY', at))",
    "at >= '2026-03-08'",
    "at < '2026-03-08T09:00:00Z'",
    "at BETWEEN day AND TIMESTAMP '2026-03-08 20:00:00'",
    "unix_seconds(coalesce(IF(id % 2 = 0, at, NULL), day))",
    "datediff(at, day)",
    "unix_seconds(at + INTERVAL 7 HOURS)",
    "hour(at - INTERVAL 1 MONTH)",
    "unix_timestamp(string(day), 'yyyy-MM-dd') - unix_timestamp(at)",
    "unix_seconds(to_timestamp(iso))",
    "hour(iso)",
    "substr(from_unixtime(seconds), 1, 10)",
    "to_date(timestamp_seconds(seconds))",
    "hash(at)",
]


@pytest.fixture(scope="module")
def frame(spark):
    if is_sail(spark):
        pytest.skip("Sail's own zones are no reference")
    return spark.range(0, 72, 1, 1).selectExpr(
        "id",
        f"{START} + id * 3600 + 1800 AS seconds",
        "timestamp_seconds(seconds) AS at",
        "named_struct('at', at) AS s",
        "DATE '2026-03-08' AS day",
        "concat('2026-03-07T', lpad(id % 24, 2, '0'), ':00:00+01:00') AS iso",
    )


def values(frame, expressions):
    rows = frame.selectExpr(*[f"{each} AS c{i}" for i, each in enumerate(expressions)]).collect()
    return dict(zip(EXPRESSIONS, zip(*rows, strict=True), strict=True))


@pytest.mark.parametrize(
    ("session_zone", "zone"), [("UTC", "America/New_York"), ("America/New_York", "Asia/Tokyo")]
)
def test_days_and_hours_follow_the_specs_zone(frame, spark_setting, session_zone, zone):
    spark_setting(ZONE, zone)
    expected = values(frame, EXPRESSIONS)
    spark_setting(ZONE, session_zone)
    table = Table(frame, Guards(), zone=zone)
    assert values(frame, [table.field(each).sql for each in EXPRESSIONS]) == expected


def test_a_stated_conversion_is_kept_and_what_cannot_be_moved_is_refused(frame):
    table = Table(frame, Guards(), zone="Asia/Tokyo")
    stated = "to_date(from_utc_timestamp(at, 'Asia/Tokyo'))"
    assert table.field(stated).sql == f"({stated}\n)"
    for text in ("date_format(at, 'HH:mm XXX')", "transform(array(at), t -> hour(t))[0]"):
        with pytest.raises(SpecError, match="session's time zone, UTC, .* Asia/Tokyo"):
            table.field(text)


@pytest.mark.parametrize("kind", ["DataFrame", "CSV"])
def test_a_filter_keeps_the_day_in_tokyo(spark, tmp_path, kind):
    rows = [(arm, f"2026-03-01T{hour:02}:00:00Z", hour) for hour in range(24) for arm in "ab"]
    source = {"filter": "to_date(at) = '2026-03-02'"}
    if kind == "CSV":
        (tmp_path / "t.csv").write_text(
            "arm,at,y\n" + "".join("{},{},{}\n".format(*r) for r in rows)
        )
        source["path"] = str(tmp_path / "t.csv")
        card = unify_spark.run(ab_spec(source=source, timezone="Asia/Tokyo"))
    else:
        data = spark.createDataFrame(rows, "arm STRING, at STRING, y INT")
        data = data.selectExpr("arm", "timestamp(at) AS at", "y")
        card = unify_spark.analyze(data, ab_spec(source=source, timezone="Asia/Tokyo"))
    assert (card.row("y").n_control, card.row("y").value_control) == (9, 19)
