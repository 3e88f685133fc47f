"""A code page is guessed, and a wrong guess stops the run before it can change a figure."""

import unicodedata

import pytest

import unify_spark
from tests.support.specs import ab_spec
from unify_spark import DataError, SpecError
from unify_spark.commands.forgetting import read_units
from unify_spark.engine.session import is_sail
from unify_spark.files.encodings import file_encoding

LABELS = {
    "cp932": ["対照 新規", "東京 大阪", "男 女", "コントロール テスト", "A群 B群 売上", "ﾃｽﾄ 対照"],
    "gbk": ["对照组 实验组", "北京 上海", "男 女", "旧 新", "版本 点击 安卓 苹果", "对照 测试"],
    "cp949": ["대조군 실험군", "서울 부산", "남 여", "기존 신규", "안드로이드 아이폰"],
    "cp950": ["台北 高雄", "組別 營收 城市 對照 實驗"],
    "cp1251": ["Москва Казань", "тест контроль"],
    "cp1252": ["Zürich Köln", "Côte €", "größe", "d’Ivoire", "MEN’S", "20°C", "Škoda"],
}


def decoded(labels, page):
    text = "arm,y\n" + "".join(f"{label},1\n" for label in labels.split())
    return file_encoding(text.encode(page), None, "t.csv").decode(text.encode(page)), text


@pytest.mark.parametrize(("page", "labels"), [(p, x) for p in LABELS for x in LABELS[p]])
def test_labels_alone_show_the_code_page(page, labels):
    found, expected = decoded(labels, page)
    assert found == expected


@pytest.mark.parametrize("name", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32-be"])
@pytest.mark.parametrize("labels", ["a b", "é b", "Zürich Köln", "男 女"])
def test_unicode_is_never_a_guess(name, labels):
    text = "BMI,city\n" + "".join(f"1,{label}\n" for label in labels.split())
    encoding = file_encoding(text.encode(name), None, "t.csv")
    assert (encoding.decode(text.encode(name)), encoding.is_guess) == (text, False)


def test_a_stated_encoding_overrules_a_guess_but_not_a_byte_order_mark():
    assert file_encoding("Köln".encode("cp850"), "cp850", "t.csv").name == "cp850"
    assert file_encoding("Köln".encode("utf-8-sig"), "cp850", "t.csv").name == "utf-8"


@pytest.mark.parametrize(("page", "labels"), [("cp932", "対照 新規"), ("cp1252", "Köln Zürich")])
def test_utf_8_among_a_code_page_is_refused(page, labels):
    first, second = labels.split()
    data = f"arm,y\n{first},1\n".encode() + f"{first},1\n{second},2\n".encode(page)
    with pytest.raises(DataError, match="line 3 is not UTF-8"):
        file_encoding(data, None, "t.csv")


def test_a_list_of_units_to_forget_is_never_guessed_at(tmp_path):
    path = tmp_path / "units.txt"
    for name in ("utf-8", "utf-8-sig", "utf-16", "utf-32"):
        path.write_bytes("José\r\n1234\r\n".encode(name))
        assert read_units(str(path)) == ["José", "1234"]
    for content in ("José".encode("cp1252"), "1234\n5678\n".encode("utf-16-le")):
        path.write_bytes(content)
        with pytest.raises(DataError, match="save the file as UTF-8"):
            read_units(str(path))


def run_cities(tmp_path, page, city, condition=None, options=None, **keys):
    """Each arm has two rows from Brno and one from `city`."""
    rows = [f"{arm},{place},{y}" for arm in "ab" for y, place in enumerate(["Brno", "Brno", city])]
    (tmp_path / "t.csv").write_bytes("\n".join(["arm,city,y", *rows]).encode(page))
    source = {"path": str(tmp_path / "t.csv"), "filter": condition, "options": options}
    return unify_spark.run(ab_spec(source=source, **keys)).row("y")


@pytest.fixture
def guessed_as_western(monkeypatch):
    monkeypatch.setattr("unify_spark.files.encodings.detect_encoding", lambda *_: "cp1252")


@pytest.mark.parametrize(
    ("page", "city", "condition"),
    [
        ("cp1250", "Plzeň", "city != 'Plzeň'"),
        ("cp1251", "Москва", "city NOT IN ('Москва')"),
        ("cp932", "ﾃｽﾄ", "city != 'ﾃｽﾄ'"),
        ("cp950", "台北", "city != '台北'"),
        ("mac-roman", "Orléans", "city != 'Orléans'"),
        ("cp850", "Köln", "city NOT LIKE '%Köl%'"),
    ],
)
def test_a_word_that_the_guess_misspells_is_refused_until_the_encoding_is_stated(
    spark, tmp_path, guessed_as_western, page, city, condition
):
    with pytest.raises(SpecError, match="filter: .* read as cp1252, which is a guess.*encoding"):
        run_cities(tmp_path, page, city, condition)
    assert run_cities(tmp_path, page, city, condition, {"encoding": page}).n_control == 2


def test_a_word_that_the_guess_spells_correctly_needs_no_option(
    spark, tmp_path, guessed_as_western
):
    assert run_cities(tmp_path, "cp1250", "Kraków", "city != 'Kraków'").n_control == 2


@pytest.mark.parametrize(
    "keys", [{"unit": "city"}, {"condition": "hash(city) > 0"}, {"condition": "length(city) > 2"}]
)
def test_units_hashes_and_lengths_do_not_rest_on_a_guess(spark, tmp_path, guessed_as_western, keys):
    with pytest.raises(DataError, match="2 rows whose spelling rests on the guess .* cp1252"):
        run_cities(tmp_path, "gbk", "北京", **keys)


def test_a_night_stores_no_label_that_rests_on_a_guess(delta, tmp_path):
    rows = [f"{arm},Tromsø,{y},2026-03-01" for arm in "ab" for y in (1, 2)]
    (tmp_path / "t.csv").write_bytes("\n".join(["arm,city,y,day", *rows]).encode("cp1252"))
    spec = ab_spec(source={"path": str(tmp_path / "t.csv"), "time": "day"}, segments=["city"])
    with pytest.raises(unify_spark.NightlyError, match="'city': 4 rows whose spelling rests on"):
        unify_spark.nightly(spec, as_of="2026-03-01", output=tmp_path / "store")


@pytest.mark.parametrize(
    ("keys", "error", "message"),
    [
        ({"arm": "city", "control": "Plzeň"}, DataError, "not among the arms found"),
        ({"segments": ["město"]}, SpecError, "no column 'město'"),
    ],
)
def test_a_missing_label_or_column_names_the_encoding(
    spark, tmp_path, guessed_as_western, keys, error, message
):
    with pytest.raises(error, match=f"{message}.* read as cp1252; options: {{encoding"):
        run_cities(tmp_path, "cp1250", "Plzeň", **keys)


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


def test_a_control_and_a_filter_match_both_ways_of_storing_an_accent(spark, tmp_path):
    apart = unicodedata.normalize("NFD", "é,Orléans,9\né,Brno,1\né,Brno,2\n")
    text = f"arm,city,y\n{apart}b,Orléans,9\nb,Brno,1\nb,Brno,2\n"
    (tmp_path / "t.csv").write_bytes(text.encode())
    source = {"path": str(tmp_path / "t.csv"), "filter": "city != 'Orléans'"}
    row = unify_spark.run(ab_spec(source=source, control="é")).row("y")
    assert (row.n_control, row.n_treatment) == (2, 2)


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
