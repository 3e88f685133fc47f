"""Spec files as people save them, wherever they lie, and shapes that no spec should have."""

import json

import pytest

from tests.support.specs import ab_spec
from unify_spark import SpecError, load_spec
from unify_spark.spec import loading

TEXT = """\
name: é
source:
  path: data/u.csv
  options: {sep: "\t"}
arm: v
control: a
metrics:
  - name: y
    outcome: y
"""


def load(tmp_path, content):
    path = tmp_path / "spec.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_spec(path)


SAVED = {
    "UTF-16 with no mark": TEXT.encode("utf-16-le"),
    "UTF-16 big-endian with no mark": TEXT.encode("utf-16-be"),
    "tabs to indent": TEXT.replace("\n  ", "\n\t"),
    "tabs after colons and at line ends": TEXT.replace(": ", ":\t").replace("\n", "\t\n"),
    "ideographic spaces": TEXT.replace("  ", "\u3000"),
    "CR and pasted spaces": TEXT.replace("  ", "\xa0\xa0").replace("\n", "\r"),
    "a code fence": f"```yaml\n{TEXT}```\n",
    "a comment in a code page": "# 売上\n".encode("cp932") + TEXT.encode(),
    "dashes at both ends": f"---\n{TEXT}---\n",
    "joined files with marks": "\ufeff" + TEXT.replace("arm:", "\ufeffarm:") + "\x1a",
}


@pytest.mark.parametrize("name", SAVED)
def test_a_way_of_saving_changes_nothing(tmp_path, name):
    assert load(tmp_path, SAVED[name]) == load(tmp_path, TEXT)


def test_json_indented_with_tabs(tmp_path):
    assert load(tmp_path, json.dumps(ab_spec(), indent="\t")) == load_spec(ab_spec())


def aliases(first, each, count):
    return f"a0: &a0 {first}\n" + "".join(
        f"a{i + 1}: &a{i + 1} {each.replace('*', f'*a{i}')}\n" for i in range(count)
    )


REFUSED = {
    "brackets": ("name: " + "[" * 5000 + "]" * 5000, "line 1: .* more than 32 deep"),
    "dashes": ("name:\n" + "- " * 5000 + "x", "more than 32 deep"),
    "mappings": ("name: " + "{a: " * 5000 + "}" * 5000, "more than 32 deep"),
    "a chain of aliases": (aliases("[x]", "[*]", 100), "more than 32 deep"),
    "an alias within itself": ("name: &a [*a]", "more than 32 deep"),
    "an alias bomb": (aliases("[x]", "[*, *, *, *, *, *, *, *, *]", 12), "500,000 keys and values"),
    "a merge bomb": (aliases("{k: v}", "{<<: [*, *, *, *, *, *, *, *]}", 12), "500,000 keys"),
    "size": ("#" * (5 << 20), "larger than 4 MB"),
    "two specs": (f"{TEXT}---\n{TEXT}", "holds 2 documents"),
    "a wrong tag": ("name: !!int x", "does not fit its tag"),
    "backslashes": ('source: {path: "C:\\data"}', "single quotes"),
    "tabs whose width matters": ("a:\n  b:\n\tc: d", "indent with spaces"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_the_cause(tmp_path, name):
    with pytest.raises(SpecError, match=REFUSED[name][1]):
        load(tmp_path, REFUSED[name][0])


@pytest.mark.parametrize(("width", "depth", "limit"), [(1, 5000, "32 deep"), (9, 12, "500,000")])
def test_a_mapping_has_the_same_limits(width, depth, limit):
    nested = ["x"]
    for _ in range(depth):
        nested = [nested] * width
    with pytest.raises(SpecError, match=limit):
        load_spec(ab_spec(segments=nested))


def test_a_file_uri_is_its_path(tmp_path):
    folder = tmp_path / "my specs"
    folder.mkdir()
    expected = load(folder, TEXT)
    assert load_spec((folder / "spec.yaml").as_uri()) == expected
    assert load_spec(f"file:{folder}/spec.yaml") == expected


def test_a_folder_holds_specs_in_any_case_and_no_macos_leftovers(tmp_path):
    (tmp_path / "A.YML").write_bytes(TEXT.encode())
    (tmp_path / "._A.YML").write_bytes(b"\0\5\26\7")
    specs, failures = loading.load_each(tmp_path)
    assert ([spec.name for spec in specs], failures) == (["é"], {})
