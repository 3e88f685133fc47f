"""Seeded tables whose true effects are known."""

from pyspark.sql import DataFrame, SparkSession

from unify_spark.demo.draws import normal, uniform

TRUE_EFFECT = 0.5
ACTIONS = 10
TOTAL_VARIATION = 0.15

# Production picks uniformly. The candidate moves this much probability from the five worst
# actions to the five best, and an action's click rate rises by 0.02 with each step in rank.
TRUE_POLICY_EFFECT = TOTAL_VARIATION * 0.02 * ACTIONS / 2


def shoppers(spark: SparkSession, rows: int) -> DataFrame:
    """An A/B test with a 30/70 split."""
    base = spark.range(0, rows, 1, 2).selectExpr(
        f"IF({uniform(1)} < 0.3, 'new', 'old') AS variant",
        f"IF({uniform(2)} < 0.5, 'ios', 'android') AS platform",
        f"20 + 8 * {normal(3)} AS pre_revenue",
        f"5 * {normal(4)} AS noise",
    )
    return base.selectExpr(
        "*",
        "4 + 0.8 * pre_revenue AS predicted",
        f"4 + 0.8 * pre_revenue + IF(variant = 'new', {TRUE_EFFECT}D, 0D) + noise AS revenue",
    )


def decisions(spark: SparkSession, rows: int, candidate_share: float) -> DataFrame:
    """Recommendations served by the candidate policy to a share of visits, else by production."""
    half = ACTIONS // 2
    base = spark.range(0, rows, 1, 2).selectExpr(
        f"IF({uniform(5)} < {candidate_share}, 'candidate', 'production') AS served_by",
        f"0.4 * {uniform(6)} AS appetite",
        f"{uniform(7)} AS pick",
        f"floor({half} * {uniform(8)}) AS rank_in_half",
        f"{uniform(9)} AS luck",
    )
    good_chance = f"IF(served_by = 'candidate', {0.5 + TOTAL_VARIATION}D, 0.5D)"
    acted = base.selectExpr("*", f"rank_in_half + IF(pick < {good_chance}, {half}, 0) AS action")
    mean_rate = f"appetite + {0.02 * (ACTIONS - 1) / 2}D"
    return acted.selectExpr(
        "served_by",
        f"{1 / ACTIONS}D AS p_production",
        f"(0.5D + IF(action >= {half}, 1, -1) * {TOTAL_VARIATION}D) / {half} AS p_candidate",
        "luck < appetite + 0.02D * action AS click",
        "appetite + 0.02D * action AS q_logged",
        f"{mean_rate} AS q_production",
        f"{mean_rate} + {TRUE_POLICY_EFFECT}D AS q_candidate",
    )
