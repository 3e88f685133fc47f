"""A table's few words are enough to tell its code page, and the spec's words settle a doubt."""

import unicodedata

import pytest

import unify_spark
from tests.support.specs import ab_spec
from unify_spark import DataError
from unify_spark.engine.session import is_sail
from unify_spark.files.encodings import detect_encoding

LABELS = {
    "cp932": ["対照 新規", "東京 大阪", "男 女", "コントロール テスト", "A群 B群 売上", "ﾃｽﾄ 対照"],
    "gbk": ["对照组 实验组", "北京 上海", "男 女", "旧 新", "版本 点击 安卓 苹果", "对照 测试"],
    "cp949": ["대조군 실험군", "서울 부산", "남 여", "기존 신규", "안드로이드 아이폰"],
    "cp950": ["台北 高雄", "組別 營收 城市 對照 實驗"],
    "cp1251": ["Москва Казань", "тест контроль", "ТЕСТ КОНТРОЛЬ"],
    "cp1252": ["Zürich Köln", "Côte €", "größe", "d’Ivoire", "MEN’S", "20°C", "Škoda"],
}


def decoded(labels, page, words=()):
    text = "arm,y\n" + "".join(f"{label},1\n" for label in labels.split())
    return detect_encoding(text.encode(page), None, "t.csv", words).decode(text.encode(page)), text


@pytest.mark.parametrize(("page", "labels"), [(p, x) for p in LABELS for x in LABELS[p]])
def test_labels_alone_show_the_code_page(page, labels):
    found, expected = decoded(labels, page)
    assert found == expected


@pytest.mark.parametrize(
    ("page", "labels", "word"),
    [
        ("cp932", "A群 B群", "A群"),
        ("cp932", "ｺﾝﾄﾛｰﾙ ﾃｽﾄ", "arm != 'ﾃｽﾄ'"),
        ("gbk", "甲 丙", "甲"),
        ("cp950", "對照組 實驗組", "對照組"),
        ("cp949", "東京 釜山", "釜山"),
        ("cp1252", "AÇÃO", "AÇÃO"),
        ("cp1250", "Plzeň Brno", "city = 'Plzeň'"),
        ("mac-roman", "contrôle testé", "contrôle"),
        ("cp850", "Köln München", "city LIKE '%Köl%'"),
    ],
)
def test_the_specs_words_settle_a_doubt(page, labels, word):
    found, expected = decoded(labels, page, ["y", word])
    assert found == expected


def test_utf_8_among_a_two_byte_code_page_is_refused():
    data = "arm,y\n対照,1\n".encode() + "対照,1\n新規,2\n".encode("cp932")
    for words in ([], ["対照"]):
        with pytest.raises(DataError, match="line 3 is not UTF-8"):
            detect_encoding(data, None, "t.csv", words)


@pytest.mark.parametrize(
    ("java_charsets", "page", "header", "control", "treatment"),
    [
        # These characters end in the bytes of a bar and a backslash.
        ("false", "cp932", "群,売上", "対照①", "ポ表"),
        ("true", "cp932", "群,売上", "対照①", "ポ表"),
        ("true", "gbk", "分组,收入", "对照", "實驗"),
        ("true", "cp949", "그룹,매출", "대조군", "똠방"),
    ],
)
def test_excels_files_are_read_whatever_the_session_allows(
    spark, spark_setting, tmp_path, java_charsets, page, header, control, treatment
):
    if not is_sail(spark) and not spark.version.startswith("3."):
        spark_setting("spark.sql.legacy.javaCharsets", java_charsets)
    rows = [header, f"{control},1", f"{control},3", f"{treatment},4", f'"{treatment}",8']
    (tmp_path / "t.csv").write_bytes("\r\n".join(rows).encode(page))
    arm, outcome = header.split(",")
    source = {"path": str(tmp_path / "t.csv")}
    spec = ab_spec({"outcome": outcome}, source=source, arm=arm, control=control)
    row = unify_spark.run(spec).row("y")
    assert (row.treatment, row.estimate) == (treatment, 4)


@pytest.mark.parametrize(("in_file", "in_spec"), [("NFD", "NFC"), ("NFC", "NFD")])
def test_accents_match_however_they_are_stored(spark, tmp_path, in_file, in_spec):
    text = "arm,município,y,day\n" + "a,Oslo,1,2026年3月1日\nb,Oslo,2,2026年3月1日\n" * 2
    text += "a,São Paulo,9,2026年3月1日\na,Oslo,9,2026年3月12日\n"
    (tmp_path / "t.csv").write_bytes(unicodedata.normalize(in_file, text).encode())
    condition = unicodedata.normalize(in_spec, "`município` != 'São Paulo'")
    source = {"path": str(tmp_path / "t.csv"), "filter": condition, "time": "day"}
    assert unify_spark.run(ab_spec(source=source), as_of="2026-03-02").row("y").n_control == 2


def test_a_filter_does_not_miss_a_label_that_first_appears_after_the_sample(
    spark, tmp_path, monkeypatch
):
    monkeypatch.setattr("unify_spark.files.samples.SAMPLE_BYTES", 30)
    text = "arm,city,y\n" + "a,Bern,1\nb,Bern,2\n" * 3 + "a,Zürich,9\n"
    (tmp_path / "t.csv").write_bytes(text.encode("cp1252"))
    with pytest.raises(DataError, match="1 row with undecodable text"):
        unify_spark.run(
            ab_spec(source={"path": str(tmp_path / "t.csv"), "filter": "city != 'Zürich'"})
        )
