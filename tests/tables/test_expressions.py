"""An expression gives what `selectExpr` gives, apart from the documented promises."""

import random

import pytest

import unify_spark
from tests.support.specs import ab_spec
from unify_spark import DataError, SpecError, analyze
from unify_spark.engine.guards import Guards
from unify_spark.engine.session import is_sail
from unify_spark.tables import limits
from unify_spark.tables.syntax import parse
from unify_spark.tables.table import Table, label_sql

# A capital letter in braces is an operand: integer, decimal, float, text, truth value or any.
GRAMMAR = {
    "I": [
        *("i", "n", "`i`", "s.k", "7", "-3", "array_size(list)", "{I} + {I}", "{I}-{I}"),
        *("({I}) * 3", "- ({I})", "abs({I})", "{I} % 7", "pmod({I}, 5)", "int({I} DIV 2)"),
        *("length({T})", "IF({B}, {I}, {I})", "CASE WHEN {B} THEN {I} ELSE {I} END"),
        *("CASE {I} WHEN 1 THEN 2 END", "coalesce({I}, /* gap */ {I})", "hash({A}) % 10"),
        *("int(pmod(xxhash64({A}, {A}), 9))", "shiftleft(i + 1, 30) % 11", "({I}) & 6"),
        "aggregate(list, 0, (i, x) -> i + x)",
    ],
    "D": ["price", "1.5", "({D}) * 100", "{D} + {D}", "price / 4", "floor({D})", "round({D}, 1)"],
    "F": ["x", "f", "2e0", "{F} * {F}", "{F} - {I}", "({I}) / (n + 1)", "CAST({D} AS DOUBLE)"],
    "T": [
        *("t", "'a\\'b -- )'", '"x"', "concat({T}, string({I}))", "substr({T}, n + 1, 2)"),
        *("upper({T}) || {T}", "hex(-i - 1)", "trim(BOTH 'a' FROM {T})", "CAST({D} AS STRING)"),
    ],
    "B": [
        *("{I} < {I}", "{D} >= {D}", "{F} > {F}", "NOT {B}", "({B} OR {B})", "{B} AND {B}"),
        *("{I} NOT BETWEEN 2 AND {I}", "{I} IN (1, {I})", "{T} NOT LIKE '%1%'", "{I} <=> {I}"),
        *("({A}) IS NOT NULL", "digits = big", "digits = 9007199254740995", "few > 5"),
    ],
    "A": ["{I}", "{D}", "{F}", "{T}", "{B}"],
}


def generated(rng, kind, depth):
    shapes = [shape for shape in GRAMMAR[kind] if depth > 0 or "{" not in shape]
    shape = rng.choice(shapes or GRAMMAR[kind])
    while "{" in shape:
        before, _, rest = shape.partition("{")
        shape = before + generated(rng, rest[0], depth - (kind != "A")) + rest[2:]
    return shape


@pytest.fixture(scope="module")
def table(spark):
    frame = spark.range(0, 12, 1, 1).selectExpr(
        "int(id * 7 - 20) AS i",
        "int(id % 4) AS n",
        "9007199254740990 + id AS big",
        "string(9007199254740990 + id - id % 2 * (id % 3)) AS digits",
        "CAST(4.35 + id * 0.07 AS DECIMAL(10, 2)) AS price",
        "string(id) AS few",
        "id / 8D AS x",
        "float(id / 4) AS f",
        "IF(id = 3, NULL, concat('a', id)) AS t",
        "IF(id % 5 = 0, NULL, array(int(id), 2)) AS list",
        "named_struct('k', int(id), 'v', IF(id = 0, double('NaN'), 1D)) AS s",
    )
    return Table(frame, Guards())


def column_values(table, expressions):
    named = [f"{each} AS c{i}" for i, each in enumerate(expressions)]
    return list(zip(*table.frame.selectExpr(*named).collect(), strict=True))


def ours(table, *expressions):
    with table.guards.explained():
        return column_values(table, [table.field(each).sql for each in expressions])


@pytest.mark.parametrize(("ansi", "seed"), [("true", 0), ("false", 1)])
def test_generated_expressions_give_what_spark_gives(spark, spark_setting, table, ansi, seed):
    spark_setting("spark.sql.ansi.enabled", ansi)
    rng = random.Random(seed)
    texts = [generated(rng, "A", 3) for _ in range(40)]
    texts += ["floor(price * 100)", "hash(i + 3)", "xxhash64(price * 2, f)", "array_size(list)"]
    texts += ["digits = big", "digits = 9007199254740995", "hash(i) % 99 * 31 + abs(hash(n))"]
    if is_sail(spark):
        texts = [text for text in texts if table.probe(text)]
    expected = column_values(table, texts)
    assert dict(zip(texts, ours(table, *texts), strict=True)) == dict(
        zip(texts, expected, strict=True)
    )


def test_the_text_around_operands_is_never_respelled():
    def whole(node):
        return node.spliced([whole(child) for child in node.children])

    rng = random.Random(2)
    words = [*"[],.-*a1", "f(1)", "::", "->", "'x'", "case", "when", "end", "as", "not", "in", "is"]
    words += ["interval", "cast(a", "(select 1)", "("]
    texts = [generated(rng, "A", 4) for _ in range(300)]
    texts += [" ".join(rng.choices(words, k=rng.randint(1, 12))) for _ in range(3000)]
    assert [whole(parse(text)) for text in texts] == texts


@pytest.mark.parametrize("ansi", ["true", "false"])
def test_the_promises_hold_for_any_operand(spark_setting, table, ansi):
    spark_setting("spark.sql.ansi.enabled", ansi)
    first_row = {
        "i * 2000000000": -40_000_000_000,
        "length(t) * 2000000000": 4_000_000_000,
        "s.k + 2000000000 + 2000000000": 4_000_000_000,
        "IF(n = 0, 2000000000, 0) * 3": 6_000_000_000,
        "day('2026-03-01' + (n + 1) * INTERVAL 1 DAY)": 2,
        "1 / n": None,
        "price % (n * 2)": None,
        "pmod(i, n)": None,
        "i DIV -n": None,
        "3D / concat('0.', '5')": 6,
        "s.v > 0": None,
        "sqrt(i) > 0": None,
        "isnan(s.v + 1)": True,
        "string(date_add(DATE '2026-03-01', n + 2))": "2026-03-03",
        "string(DATE '2026-03-01' + (n + 2))": "2026-03-03",
    }
    assert dict(zip(first_row, (v[0] for v in ours(table, *first_row)), strict=True)) == first_row


def test_a_remainder_of_text_too_long_for_a_double_is_refused(table):
    with pytest.raises(DataError, match="column 'digits': .* more digits"):
        ours(table, "digits % 2")


def test_a_text_files_whole_numbers_hash_as_spark_would_infer_them(spark, tmp_path):
    ids = range(100, 140)
    (tmp_path / "t.csv").write_text("id,y\n" + "".join(f"{i},{i}\n" for i in ids))
    arm = "IF(pmod(hash(id + 3), 2) = 0, 'a', 'b')"
    row = unify_spark.run(ab_spec(source={"path": str(tmp_path / "t.csv")}, arm=arm)).row("y")
    typed = spark.range(100, 140).selectExpr("int(id) AS id").where(f"{arm} = 'a'")
    assert row.value_control == pytest.approx(typed.selectExpr("avg(id)").first()[0])


@pytest.mark.parametrize("text", ["rand() < 0.5", "i > RANDN (1)", "`uuid`() < '8'"])
def test_a_random_expression_is_refused(table, text):
    with pytest.raises(SpecError, match="other values each time.*xxhash64"):
        table.condition(text)


def test_the_present_is_one_instant_for_all_passes(table):
    assert ours(table, "unix_micros(now())") == ours(table, "unix_micros(current_timestamp)")


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("(" * 3000 + "x" + ")" * 3000, limits.MAX_BRACKETS),
        ("CASE WHEN true THEN " * 500 + "x" + " END" * 500, limits.MAX_BRACKETS),
        (" + ".join(["x"] * 1500), limits.MAX_CHAIN),
        ("NOT " * 1500 + "true", limits.MAX_CHAIN),
        ("s" + ".s" * 1500, limits.MAX_CHAIN),
        ("x IN (SELECT " + " + ".join(["1"] * 1500) + ")", limits.MAX_CHAIN),
        ("x / (" * 20 + "x" + ")" * 20, limits.MAX_NESTED_DIVISORS),
    ],
    ids=["brackets", "cases", "terms", "prefixes", "fields", "subquery", "divisors"],
)
def test_a_huge_expression_is_refused_with_its_limit(text, limit):
    class Bare(Table):
        schema = {}  # noqa: RUF012

    with pytest.raises(SpecError, match=f"the limit of {limit};"):
        Bare(None, Guards()).field(text)


@pytest.mark.slow
def test_an_expression_at_the_limits_runs(spark):
    data = spark.range(8).selectExpr("IF(id < 4, 'a', 'b') AS arm", "int(id) AS i", "id / 1D AS x")
    outcomes = {
        "long": " + ".join(["i", "x"] * (limits.MAX_CHAIN // 2)),
        "deep": "abs(0 + " * limits.MAX_BRACKETS + "x" + ")" * limits.MAX_BRACKETS,
        "any": " OR ".join(f"i = {k}" for k in range(3, 400)),
    }
    card = analyze(data, ab_spec(metrics=[{"name": k, "outcome": v} for k, v in outcomes.items()]))
    assert [row.value_control for row in card.rows] == [1.5 * limits.MAX_CHAIN, 1.5, 0.25]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x / nn", "no column 'nn'; did you mean 'n'"),
        ("sum(x)", "aggregates"),
        ("nonesuch(x)", "UNRESOLVED_ROUTINE.*`nonesuch`"),
        ("x +* 2", "PARSE_SYNTAX_ERROR"),
        ("x) + (x", "bracket"),
        ("list + 1", "DATATYPE_MISMATCH"),
    ],
)
def test_errors_are_worded_alike_on_any_engine(table, text, message):
    with pytest.raises(SpecError, match=message):
        table.field(text)


@pytest.mark.parametrize("ansi", ["true", "false"])
def test_a_decimal_label_is_plain(spark, spark_setting, ansi):
    spark_setting("spark.sql.ansi.enabled", ansi)
    labels = ["0", "1", "-20", "0.5000000000", "0.0000001500", "-0.0000000001"]
    rows = ", ".join(f"('{label}')" for label in labels)
    frame = spark.sql(f"SELECT CAST(v AS DECIMAL(20, 10)) AS v FROM VALUES {rows} AS t(v)")
    found = frame.selectExpr(label_sql("v", frame.schema[0].dataType)).collect()
    assert [row[0] for row in found] == labels
