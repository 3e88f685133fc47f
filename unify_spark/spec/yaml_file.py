"""YAML read with every scalar as text, so that `off`, `No` and `007` survive."""

import codecs
import re
from pathlib import Path
from typing import Any, ClassVar

import yaml

from unify_spark.errors import SpecError

_MERGE = "tag:yaml.org,2002:merge"
_KEPT_TAGS = ("tag:yaml.org,2002:null", _MERGE)


class _TextLoader(yaml.SafeLoader):
    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {  # type: ignore[misc]
        first: [(tag, pattern) for tag, pattern in resolvers if tag in _KEPT_TAGS]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        lines: dict[str, int] = {}
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.tag != _MERGE:
                line = key.start_mark.line + 1
                if key.value in lines:
                    raise SpecError(
                        f"line {line}: the key {key.value!r} repeats the one on line "
                        f"{lines[key.value]}; keep one of them"
                    )
                lines[key.value] = line
        return node


def read_yaml(path: Path) -> Any:
    try:
        # Text pasted from a web page brings no-break spaces where YAML needs plain ones.
        text = re.sub(r"(?m)(?:^|(?<=[:,-]))[ \xa0]+", _plain_spaces, _decode(path.read_bytes()))
        return yaml.load(text, _TextLoader)
    except OSError as error:
        raise SpecError(f"cannot be read: {error.strerror}") from None
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise SpecError(f"{line}not valid YAML: {error.problem}") from None
    except yaml.YAMLError as error:
        raise SpecError(f"not valid YAML: {str(error).splitlines()[0]}") from None


def _plain_spaces(spaces: re.Match[str]) -> str:
    return " " * len(spaces[0])


def _decode(raw: bytes) -> str:
    marks = {
        "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
        "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    }
    encoding = next((name for name, mark in marks.items() if raw.startswith(mark)), "utf-8-sig")
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise SpecError(f"line {line}: the text is not UTF-8; save the file as UTF-8") from None
