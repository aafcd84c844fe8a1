"""A function for each command, of the same name. Each checks its input before it imports torch."""

import json
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any, TypeVar

from sce_torch import table
from sce_torch.config.complexes import ComplexConfig
from sce_torch.config.densities import section_for_file
from sce_torch.config.loading import override, parse_overrides, read_config, validate
from sce_torch.config.scf import ScfConfig
from sce_torch.config.schema import TOLERANCES, Config
from sce_torch.config.trainer import check_options, without_refused
from sce_torch.errors import InputError
from sce_torch.scf import check_kind
from sce_torch.storage.directory import destination, has_checkpoint
from sce_torch.summary import report, report_interaction

C = TypeVar("C", bound=Config)


def _read_config(name: str) -> dict[str, Any]:
    """A run's own config opens even with trainer keys that are refused, as they had no effect on it."""
    data = read_config(name)
    path = Path(name).expanduser()
    of_a_run = path.name == "config.yaml" and (path.parent / "checkpoints").is_dir()
    if of_a_run and isinstance(data.get("trainer"), dict):
        data["trainer"] = without_refused(data["trainer"], str(path))
    return data


def _section(file: str, earlier: Any, resumed: bool) -> dict[str, Any]:
    """The density of a file on the command line, with those keys of the config's that still hold."""
    section = section_for_file(file)
    if not isinstance(earlier, dict):
        return section
    if resumed:
        same_kind = earlier.get("kind") == section["kind"] and not earlier.get("geometry")
        return earlier | section if same_kind else section
    if earlier.get("kind", section["kind"]) != section["kind"]:
        return section
    if not any(earlier.get(key) for key in ("path", "xyz", "geometry")):
        return earlier | section
    # A unit, a charge or a column belongs to the input that the config names.
    return {key: earlier[key] for key in ("basis", "method") if key in earlier} | section


def _config(arguments: Namespace, model: type[C]) -> tuple[C, str]:
    """The config that the arguments describe, and a name for the run."""
    words = list(arguments.words)
    data = None
    name = "run"
    file = words.pop(0) if words and ("=" not in words[0] or Path(words[0]).is_file()) else None
    if file and Path(file).suffix.lower() in (".yaml", ".yml") and not arguments.config:
        arguments.config = file
        file = None
    if arguments.resume and arguments.out is None:
        raise InputError("--resume needs --out, the run to go on with.")
    if arguments.config:
        data = _read_config(arguments.config)
        name = Path(arguments.config).stem
    elif arguments.resume and (stored := Path(arguments.out).expanduser() / "config.yaml").is_file():
        data = _read_config(str(stored))
    overrides = parse_overrides(words)
    if data and arguments.resume and not arguments.config and overrides.keys() & set(TOLERANCES):
        data |= dict.fromkeys(TOLERANCES)  # the stored one is met, and would end the run at once
    if file:
        if not Path(file).expanduser().exists():
            raise InputError(
                f"There is no file {file}; a shipped config goes after --config, and a setting is KEY=VALUE."
            )
        earlier = (data or {}).get("density")
        overrides = {"density": _section(file, earlier, resumed=not arguments.config)} | overrides
        name = Path(file).stem
    elif data is None and not any(key.startswith("density") for key in overrides):
        raise InputError("Name a config with --config (such as --config be), or a density file.")
    return validate(override(data or {}, overrides), model), name


def _warn_of_scf_keys(config: Config) -> None:
    """They are not refused, since one config may serve both `train` and `scf`."""
    changed = [f"scf.{key}={value}" for key, value in config.scf if value != getattr(ScfConfig(), key)]
    if changed:
        warnings.warn(
            f"train brackets one fixed density, so these settings have no effect: {', '.join(changed)}. "
            "They belong to the self-consistent loop of the command scf.",
            RuntimeWarning,
            stacklevel=2,
        )


def train(arguments: Namespace) -> int:
    config, name = _config(arguments, Config)
    check_options(config.trainer)
    _warn_of_scf_keys(config)

    from sce_torch.sources import build_input
    from sce_torch.training import run

    checkpoint, directory = run.train(
        config,
        lambda: build_input(config),
        arguments.out,
        arguments.resume,
        name,
        arguments.started,
    )
    if directory is not None and checkpoint.record is not None:
        report(checkpoint.record, directory, arguments.json)
    return 0


def scf(arguments: Namespace) -> int:
    config, name = _config(arguments, Config)
    check_kind(config.density.kind)
    out, resume = destination(config, arguments.out, arguments.resume, name)

    from sce_torch.scf.run import run_scf

    record, directory = run_scf(config, out, resume, name, arguments.started)
    report(record, directory, arguments.json)
    return 0


def evaluate(arguments: Namespace) -> int:
    from sce_torch import api

    report(api.evaluate(arguments.run, seed=arguments.seed).to_dict(), None, arguments.json)
    return 0


def inspect(arguments: Namespace) -> int:
    config, _ = _config(arguments, Config)

    from sce_torch.sources import inspect_density

    found = inspect_density(config.density, config.interaction)
    table = "\n".join(f"{key:<16}{value}" for key, value in found.items())
    print(json.dumps(found) if arguments.json else table)
    return 0


def plot(arguments: Namespace) -> int:
    from sce_torch.batch.plan import TABLE
    from sce_torch.views.curve import plot_curves
    from sce_torch.views.plots import plot_run

    path = Path(arguments.run).expanduser()
    table = path if path.name == TABLE else path / TABLE
    is_batch = table.is_file() and not has_checkpoint(path)
    files = plot_curves(table, arguments.out) if is_batch else plot_run(arguments.run, arguments.out)
    print("\n".join(map(str, files)))
    return 0


def export(arguments: Namespace) -> int:
    from sce_torch.views.export import export_run

    files = export_run(arguments.run, arguments.out, arguments.format, arguments.quantity, arguments.spacing)
    print("\n".join(map(str, files)))
    return 0


def batch(arguments: Namespace) -> int:
    from sce_torch.batch.run import run_batch

    table, status = run_batch(
        arguments.words, arguments.out, arguments.jobs, arguments.scheduler, arguments.resume
    )
    print(table)
    return status


def interaction_energy(arguments: Namespace) -> int:
    config, _ = _config(arguments, ComplexConfig)

    from sce_torch.batch.complexes import run_complex

    out = Path(arguments.out).expanduser()
    record, status = run_complex(config, out, arguments.jobs, arguments.scheduler, arguments.resume)
    if not status:
        report_interaction(record, out, arguments.json)
    return status


def paper(arguments: Namespace) -> int:
    from sce_torch.studies.paper.report import reproduce

    reproduce(Path(arguments.out).expanduser(), arguments.only, parse_overrides(arguments.words))
    return 0


def reference(arguments: Namespace) -> int:
    found = table.read_table() if arguments.system is None else table.reference(arguments.system)
    if arguments.json:
        print(json.dumps(found))
    elif arguments.system is None:
        for name, row in found.items():
            print(f"{name:19} W_inf {row['w_inf']:12.6f} +- {row['estimate_error']:.1e}  {row['method']}")
    else:
        print("\n".join(f"{key:24} {value}" for key, value in found.items() if value not in (None, "")))
    return 0
