"""From a file and `KEY=VALUE` overrides to a checked config, or to one sentence on what is wrong."""

import copy
import difflib
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from sce_torch import limits
from sce_torch.config import yaml_text
from sce_torch.config.densities import section_for_file
from sce_torch.config.schema import FRESH_STARTS, Config, Settings
from sce_torch.errors import InputError, shown
from sce_torch.formats.text import read_text

S = TypeVar("S", bound=Settings)
_KINDED = ("density", "interaction", "potential", "optimizer", "adversary")
_PATHS = ("path", "xyz")
_SHIPPED_PLACES = (Path(), Path("configs"), Path("reference"))


def shipped_configs() -> dict[str, Path]:
    """In an installed wheel they lie inside the package; in a checkout, in configs/."""
    here = Path(__file__).parent
    folder = here / "shipped" if (here / "shipped").is_dir() else here.parent.parent / "configs"
    configs = {path.stem: path for path in sorted(folder.glob("*.yaml"))}
    return configs | {f"reference/{path.stem}": path for path in sorted(folder.glob("reference/*/*.yaml"))}


def _short_name(path: Path) -> str:
    return f"reference/{path.stem}" if path.parent.name == "reference" else path.stem


def shipped_name(path: Path) -> str | None:
    """The shipped config that `be`, `configs/be.yaml` or `reference/Ne` names, unless it is a user's file."""
    plain = path.suffix in ("", ".yaml") and path.parent in _SHIPPED_PLACES
    name = _short_name(path)
    return name if plain and name in shipped_configs() and not os.path.isfile(path) else None


def suggestion(word: str, choices: Iterable[str]) -> str:
    choices = list(choices)
    close = difflib.get_close_matches(word.lower(), {choice.lower() for choice in choices}, 1)
    if close:
        return f"did you mean '{next(choice for choice in choices if choice.lower() == close[0])}'?"
    return f"the choices are {', '.join(choices)}."


def _sections(name: str) -> dict[str, type[BaseModel]]:
    """The models that a section may follow, by kind."""
    annotation: Any = Config.model_fields[name].annotation
    models = get_args(annotation) or (annotation,)
    if "kind" not in models[0].model_fields:
        return {"": models[0]}
    return {kind: model for model in models for kind in get_args(model.model_fields["kind"].annotation)}


def _copied(value: Any, key: str = "", above: tuple[int, ...] = ()) -> Any:
    """A deep copy, or an error that names the innermost key whose value has none."""
    try:
        return copy.deepcopy(value)
    except Exception as error:  # each class fails in its own way
        if isinstance(value, dict) and id(value) not in above:
            for name, part in value.items():
                _copied(part, f"{key}.{name}" if key else str(name), (*above, id(value)))
        raise InputError(
            f"{key or 'A setting'} must be a plain value, such as a number or a word, not {shown(value)}."
        ) from error


def _drop_unused_unit(density: Any) -> None:
    """Earlier runs stored every key, with `unit: bohr` beside an XYZ file that they read in angstrom."""
    keys = {"kind", "geometry", "xyz", "unit", "basis", "charge", "spin", "method", "electrons", "average"}
    stored = isinstance(density, dict) and density.keys() == keys
    if stored and density["geometry"] is None:
        del density["geometry"]
        density["unit"] = None if density["unit"] == "bohr" else density["unit"]


def _normalise(data: dict[str, Any]) -> dict[str, Any]:
    """Allow a kind alone for a section, a file's name alone for the density, and empty sections."""
    sections = (*_KINDED, "scf", "trainer")
    data = {key: value for key, value in data.items() if value is not None or key not in sections}
    for name in set(_KINDED) & set(data):
        section = data[name]
        if isinstance(section, str):
            is_file = name == "density" and section not in _sections(name) and "." in section
            data[name] = section_for_file(section) if is_file else {"kind": section}
        elif isinstance(section, dict) and "kind" not in section:
            if name != "density":
                data[name] = {"kind": Config.model_fields[name].default.kind, **section}
            elif isinstance(section.get("path"), str):
                data[name] = section_for_file(section.pop("path")) | section
            elif "path" in section:
                data[name] = {"kind": "file", **section}
            elif section.keys() & {"xyz", "geometry"}:
                data[name] = {"kind": "pyscf", **section}
    _drop_unused_unit(data.get("density"))
    return data


def _anchor_paths(data: dict[str, Any], folder: Path) -> None:
    density = data.get("density")
    for key in _PATHS:
        if isinstance(density, dict) and isinstance(density.get(key), str):
            density[key] = os.path.abspath(folder / os.path.expanduser(density[key]))
    if isinstance(start := data.get("start"), str) and start not in FRESH_STARTS:
        data["start"] = os.path.abspath(folder / os.path.expanduser(start))


def read_config(name: str) -> dict[str, Any]:
    """A file, or the name of a shipped config. Paths in it are relative to the file."""
    path = Path(name).expanduser()
    if shipped := shipped_name(path):
        path = shipped_configs()[shipped]
    elif not path.exists() and path.parent in _SHIPPED_PLACES:
        wanted = _short_name(path)
        hint = suggestion(wanted, (each for each in shipped_configs() if ("/" in each) == ("/" in wanted)))
        raise InputError(f"There is no config file or shipped config '{name}'; {hint}")
    data = yaml_text.parse(read_text(path, limits.CONFIG_BYTES), str(path))
    if not isinstance(data, dict):
        raise InputError(
            f"{path} must hold lines of 'key: value', such as 'density: {{kind: beryllium_ci}}'."
        )
    dotted = {key: data.pop(key) for key in list(data) if isinstance(key, str) and "." in key}
    data = override(data, dotted)
    _anchor_paths(data, path.parent)
    return data


def parse_overrides(words: Iterable[str]) -> dict[str, Any]:
    overrides = {}
    for word in words:
        key, equals, text = word.partition("=")
        if not (equals and key.strip()):
            raise InputError(f"'{word}' is not of the form KEY=VALUE, such as tolerance=1e-4.")
        verbatim = key.rpartition(".")[2] in (*_PATHS, "geometry", "basis", "start") and text not in (
            "null",
            "None",
        )
        overrides[key.strip()] = text if verbatim else yaml_text.parse(text, f"The value of {key}")
    return overrides


def override(data: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Set dotted keys. A new kind starts its section afresh, but for the keys that it shares."""
    data = _normalise(_copied(data))
    for key in sorted(overrides, key=lambda key: (key.count("."), not key.endswith(".kind"))):
        value = overrides[key]
        *parents, last = key.split(".")
        section = data
        for parent in parents:
            section = section.setdefault(parent, {})
            if not isinstance(section, dict):
                raise InputError(f"'{key}' cannot be set, because {parent} is a single value.")
        if last == "kind" and len(parents) == 1 and parents[0] in _KINDED and section.get("kind") != value:
            has_count = isinstance(value, str) and value in ("trimer", "exponential", "bohr", "wire", "dot")
            kept = {"electrons"} if has_count else set()
            for stale in set(section) - kept:
                del section[stale]
        section[last] = value
        data = _normalise(data) if not parents else data
    return _normalise(data)


def _explain(error: Any, model: type[Settings]) -> str:
    place = [str(part) for part in error["loc"]]
    fields = model.model_fields
    if len(place) > 1 and place[0] in (*_KINDED, "scf"):
        sections = _sections(place[0])
        tagged = place[0] not in ("adversary", "scf")
        fields = (sections[place.pop(1)] if tagged else next(iter(sections.values()))).model_fields
    key = ".".join(place)
    kind = error["type"]
    if kind == "extra_forbidden":
        homes = [
            f"{name}.{place[-1]}"
            for name in (*_KINDED, "scf")
            if any(place[-1] in m.model_fields for m in _sections(name).values())
        ]
        hint = f"did you mean '{homes[0]}'?" if len(place) == 1 and homes else suggestion(place[-1], fields)
        return f"Unknown key '{key}'; {hint}"
    if kind == "union_tag_invalid":
        tag = error["ctx"]["tag"]
        return f"Unknown {key}.kind '{tag}'; {suggestion(tag, _sections(key))}"
    if kind == "union_tag_not_found":
        near = difflib.get_close_matches("kind", map(str, error["input"]), 1)
        misspelt = f" (not {near[0]!r})" if near else ""
        return f"{key} needs a kind{misspelt}: one of {', '.join(_sections(key))}."
    if kind == "missing":
        return f"The config needs the key '{key}'."
    reason = error["msg"].replace("Value error, ", "").replace("Input ", "")
    reason = reason.replace("a valid integer", "a whole number")
    if isinstance(error["input"], dict) and kind == "value_error":
        return f"{key} {reason}.".lstrip()
    return f"{key} {reason.partition(', got')[0].partition(', unable')[0]}, not {shown(error['input'])}."


def validate(data: dict[str, Any], model: type[S]) -> S:
    data = _normalise(_copied(data))
    _anchor_paths(data, Path())
    try:
        return model.model_validate(data)
    except ValidationError as error:
        # A misspelling explains the rest.
        first = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
        raise InputError(_explain(first, model)) from None
