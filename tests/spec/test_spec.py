import json

import jsonschema
import pytest
import yaml

from tests.conftest import ROOT
from tests.support.specs import ab_spec, log_spec, write_spec
from unify_spark import Metric, Spec, SpecError, load_spec
from unify_spark.spec import fingerprint
from unify_spark.spec.json_schema import json_schema

TEXT = """\
name: é
source: {path: data/u.csv}
arm: v
control: %s
metrics:
  - {name: y, outcome: y}
"""


def load_text(tmp_path, content):
    path = tmp_path / "spec.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_spec(path)


@pytest.mark.parametrize(
    ("written", "label"),
    [
        ("off", "off"),
        ("No", "No"),
        ("007", "007"),
        ("0.0", "0"),
        ("' 0 '", "0"),
        ("1.10", "1.10"),
        ("12:30", "12:30"),
    ],
)
def test_labels_stay_text(tmp_path, written, label):
    assert load_text(tmp_path, TEXT % written).control == label


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_marks_windows_line_ends_and_pasted_spaces_change_nothing(tmp_path, encoding):
    spec = load_text(
        tmp_path, (TEXT % "a").replace("\n", "\r\n").replace(": ", ":\xa0").encode(encoding)
    )
    assert spec == load_text(tmp_path, TEXT % "a")
    assert spec.source.path == str(tmp_path / "data" / "u.csv")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT % "a\ncontrol: b", "line 5: the key 'control' repeats the one on line 4"),
        (TEXT % "[a", "line 5: not valid YAML"),
        (TEXT % "a\nsegmnts: [x]", "unknown key 'segmnts'; did you mean 'segments'"),
        (TEXT % "", "control: needs a value"),
        ((TEXT % "a").encode("cp1252"), "line 1: the text is not UTF-8"),
        ("", "expected keys and values"),
    ],
)
def test_errors_name_the_file(tmp_path, content, message):
    with pytest.raises(SpecError, match=f"spec.yaml: {message}"):
        load_text(tmp_path, content)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (ab_spec(name="test_${env}"), "name: .* was a variable left unfilled"),
        (
            ab_spec(estimators=["cupid"]),
            "estimators: item 1: unknown value 'cupid'; did you mean 'cuped'",
        ),
        (
            ab_spec({"covariate": "x"}),
            "metrics: 'y': unknown key 'covariate'; did you mean 'covariates'",
        ),
        (ab_spec({"missing": "zeros"}), "did you mean 'zero'"),
        (ab_spec(confidence=95), "confidence: expected a number above 0.5 and below 1"),
        (ab_spec(allocation={"a": 1, "b": 0}), "allocation: needs from 2 .* share above 0"),
        (ab_spec(allocation={"a": 1, "b": -1}), "allocation: b: expected a number of at least 0"),
        (
            ab_spec(allocation={"A ": 1, "b": 1}),
            "control: 'a' is not in allocation; did you mean 'A'",
        ),
        (ab_spec(allocation={0: 1, "0.0": 1}), "appears twice"),
        (ab_spec(timezone="Europe/Amsterdan"), "did you mean 'Europe/Amsterdam'"),
        (ab_spec(estimators=["cuped"]), "no estimator applies: cuped needs covariates"),
        (ab_spec(propensity="p"), "not both"),
        (ab_spec(policies={"a": "p", "b": "q"}), "needs an allocation"),
        (ab_spec({"aggregate": "max"}), "aggregate needs unit"),
        (ab_spec({"fact": {"table": "t", "time": "at"}}), "fact needs unit and source.time"),
        (ab_spec({"window_days": 7}), "window_days needs fact"),
        (ab_spec({"cap": "120%"}), "between 0% and 100%"),
        (ab_spec({"covariates": [f"x{i}" for i in range(51)]}), "the limit is 50"),
        (ab_spec(metrics=[{"name": "y", "outcome": "y"}] * 2), "'y' appears more than once"),
        (log_spec(estimators=["dim"]), "dim needs arm"),
        (log_spec(variance="per_arm"), "always pooled"),
        (log_spec({"prediction": "f", "policy_predictions": {"new": "v"}}), "needs 'new', 'old'"),
    ],
)
def test_a_bad_spec_names_the_key_and_the_way_out(keys, message):
    with pytest.raises(SpecError, match=message):
        load_spec(keys)


OVERLAP = {"allocation": {"a": 1, "b": 1}, "policies": {"a": "p", "b": "q"}}
AWARE = {"prediction": "f", "policy_predictions": {"a": "v", "b": "w"}}


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (ab_spec(), "dim"),
        (ab_spec({"prediction": "f"}), "dim cuped"),
        (ab_spec({"features": ["x"]}), "dim mlrate"),
        (log_spec(), "ips beta_ips"),
        (log_spec({"prediction": "f"}), "ips beta_ips beta_dr"),
        (ab_spec(AWARE, **OVERLAP), "dim ips beta_ips beta_dr"),
    ],
)
def test_default_estimators_follow_the_specs_shape(keys, expected):
    spec = load_spec(keys)
    assert spec.estimators_for(spec.metrics[0]) == tuple(expected.split())


def test_python_arguments_are_read_like_yaml():
    built = Spec(
        name="test", arm="arm", control="a", metrics=[Metric(name="y", outcome="y", denominator=1)]
    )
    assert built == load_spec(ab_spec({"denominator": "1"}))


def test_shared_metrics_keep_their_own_paths_and_can_be_overridden(tmp_path):
    (tmp_path / "shared").mkdir()
    library = {
        "facts": {"orders": {"path": "orders", "time": "at"}},
        "metrics": [{"name": "revenue", "fact": "orders", "outcome": "amount"}],
    }
    (tmp_path / "shared" / "metrics.yaml").write_text(yaml.safe_dump(library))
    keys = ab_spec(include="shared/metrics.yaml", unit="user", source={"time": "at"})
    keys["metrics"] = ["revenue", {"use": "revenue", "name": "week", "window_days": 7}]
    spec = load_spec(write_spec(tmp_path, keys))
    assert [(m.name, m.outcome, m.window_days) for m in spec.metrics] == [
        ("revenue", "amount", None),
        ("week", "amount", 7),
    ]
    assert spec.facts["orders"].path == str(tmp_path / "shared" / "orders")
    with pytest.raises(SpecError, match="no shared metric 'revnue'; did you mean 'revenue'"):
        load_spec(write_spec(tmp_path, keys | {"metrics": ["revnue"]}))


@pytest.mark.parametrize(
    ("changed", "same"),
    [
        (
            ab_spec(
                {"direction": "lower"},
                confidence=0.9,
                estimators=["beta_ips"],
                control="b",
                lookback_days=5,
            ),
            True,
        ),
        (ab_spec({"missing": "zero"}), False),
        (ab_spec(segments=["os"]), False),
        (ab_spec(timezone="Asia/Tokyo"), False),
        (ab_spec(source={"filter": "y > 0"}), False),
    ],
)
def test_the_fingerprint_follows_only_what_moments_depend_on(changed, same):
    assert (fingerprint(load_spec(changed)) == fingerprint(load_spec(ab_spec()))) == same


def test_under_overlap_the_allocation_is_part_of_the_fingerprint():
    uneven = ab_spec(**OVERLAP | {"allocation": {"a": 2, "b": 1}})
    assert fingerprint(load_spec(uneven)) != fingerprint(load_spec(ab_spec(**OVERLAP)))


def test_the_published_schema_is_current_and_accepts_the_examples():
    schema = json.loads((ROOT / "conf" / "spec.schema.json").read_text())
    assert schema == json_schema(), "run: unify-spark schema > conf/spec.schema.json"
    examples = [path for path in (ROOT / "conf" / "specs").glob("*.yaml") if path.stem != "metrics"]
    assert examples
    for path in examples:
        assert load_spec(path).name
        jsonschema.validate(yaml.safe_load(path.read_text()), schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(ab_spec({"covariate": "x"}), schema)
