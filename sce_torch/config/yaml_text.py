"""YAML as people type it. Scalars follow YAML 1.2, so `1e-3` is a number and `NO` is a molecule."""

import contextlib
import re
from typing import Any

import yaml

from sce_torch import limits
from sce_torch.errors import InputError

_SCALARS = {
    "null": r"~|null|Null|NULL|None|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?\d[\d_]{0,30}",
    "float": r"[-+]?(\d[\d_]*\.?\d*|\.\d+)([eEdD][-+]?\d+)?",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else []:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        None, None, f"the key '{key.value}' appears twice", key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


for _tag, _pattern in _SCALARS.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"^(?:{_pattern})$"), None)
_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(node.value.replace("_", "")))
_Loader.add_constructor(
    "tag:yaml.org,2002:float", lambda _, node: float(node.value.replace("_", "").lower().replace("d", "e"))
)


def _check_size(text: str) -> None:
    """Count depth and values, with aliases expanded, before anything is built."""
    open_: list[list[Any]] = [[None, 0, 0]]  # the anchor, values and depth of each open collection
    anchors: dict[str | None, tuple[int, int]] = {}
    for event in yaml.parse(text, _Loader):
        values = 0
        depth = 0
        if isinstance(event, yaml.CollectionStartEvent):
            open_.append([event.anchor, 1, 0])
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, values, depth = open_.pop()
            depth += 1
            anchors[anchor] = values, depth
        elif isinstance(event, yaml.AliasEvent):
            if any(event.anchor == anchor for anchor, _, _ in open_):
                raise ValueError(f"the alias *{event.anchor} contains itself")
            values, depth = anchors.get(event.anchor, (1, 0))
        elif isinstance(event, yaml.ScalarEvent):
            values = 1
        open_[-1][1] += values
        open_[-1][2] = max(open_[-1][2], depth)
        if len(open_) - 1 + depth > limits.CONFIG_DEPTH:
            raise ValueError(f"it is nested deeper than the limit of {limits.CONFIG_DEPTH} levels")
        if open_[-1][1] > limits.CONFIG_VALUES:
            raise ValueError(
                f"with its aliases it holds more than the limit of {limits.CONFIG_VALUES} values"
            )


def parse(text: str, source: str) -> Any:
    """`source` names the text in messages. Tabs take the first usual width at which the lines align."""
    text = text.translate({0xA0: " ", 0x2212: "-", 0x201C: '"', 0x201D: '"'})
    for width in (4, 2, 8) if "\t" in text else ():
        with contextlib.suppress(InputError):
            return _parse(text.expandtabs(width), source)
    return _parse(text.expandtabs(4), source)


def _parse(text: str, source: str) -> Any:
    try:
        _check_size(text)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark and "\n" in text else ""
        raise InputError(f"{source}{line} is not valid YAML: {error.problem}.") from error
    except (yaml.YAMLError, ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(f"{source} cannot be read: {str(error).splitlines()[0]}.") from error


def dump(data: Any) -> str:
    """Text that `parse` reads back as the same data."""

    class Dumper(yaml.SafeDumper):
        def ignore_aliases(self, data: Any) -> bool:
            return True

    Dumper.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(f"^(?:{_SCALARS['float']})$"), None)
    Dumper.add_implicit_resolver("tag:yaml.org,2002:null", re.compile("^None$"), None)
    return yaml.dump(data, Dumper=Dumper, sort_keys=False, allow_unicode=True)
