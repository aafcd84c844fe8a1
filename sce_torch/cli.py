"""The command line: arguments, exit status and signals. Heavy imports wait until a command needs them."""

import argparse
import atexit
import gc
import os
import pkgutil
import signal
import sys
import time
import warnings
from collections.abc import Sequence
from typing import Any

from sce_torch.errors import BoundError, InputError, show_warning

_OVERRIDES = "set a dotted config key, such as tolerance=1e-4 or potential.kind=grid"


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = argparse.ArgumentParser(
        prog="sce-torch", description="Bracket the repulsion of strictly correlated electrons, V_ee^SCE."
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, allow_abbrev=False)

    train = command("train", "Maximise the dual, for a config, a density file or an XYZ file.")
    scf = command("scf", "Run a self-consistent Kohn-Sham SCE calculation.")
    train.add_argument("words", nargs="*", metavar="[DENSITY_FILE] KEY=VALUE", help=_OVERRIDES)
    scf.add_argument("words", nargs="*", metavar="KEY=VALUE", help=_OVERRIDES)
    for sub in train, scf:
        sub.add_argument("--out", metavar="DIR", help="the run's directory (default: a new one under runs/)")
        sub.add_argument("--resume", action="store_true", help="go on with the run in --out")

    evaluate = command("evaluate", "Compute the bounds again from a stored potential, on fresh nodes.")
    evaluate.add_argument("--seed", type=int, help="of the fresh nodes")
    inspect = command("inspect", "Show the density of a file or a config, before any rescaling.")
    inspect.add_argument(
        "words", nargs="*", metavar="[DENSITY_FILE] KEY=VALUE", help="such as density.table=shell"
    )
    inspect.set_defaults(out=None, resume=False)
    for sub in train, scf, inspect:
        sub.add_argument("--config", metavar="FILE", help="a YAML file, or a shipped config such as be")
    plot = command("plot", "Draw the figures that suit a run, or the curves of a batch.")
    plot.add_argument("--out", metavar="DIR", help="default: figures/ in the run")
    export = command("export", "Write the potential, the energy density and more as cube or CSV files.")
    export.add_argument("--format", choices=("cube", "csv"), help="default: both in 3D, else CSV")
    export.add_argument(
        "--quantity",
        action="append",
        metavar="NAME",
        help="density, v, v_xc, w_inf, v_resp, comotion (default: all)",
    )
    export.add_argument("--spacing", type=float, metavar="BOHR", help="of the cube's grid")
    export.add_argument("--out", metavar="DIR", help="default: export/ in the run")
    batch = command("batch", "Solve many density files, XYZ files or configs, into one results.csv.")
    batch.add_argument(
        "words", nargs="*", metavar="INPUT KEY=VALUE", help="the settings hold for every input"
    )
    binding = command("interaction-energy", "The interpolated interaction energies of a complex's fragments.")
    binding.add_argument(
        "words", nargs="*", metavar="[XYZ_FILE] KEY=VALUE", help="such as fragments=[[0],[1]]"
    )
    binding.add_argument(
        "--config", metavar="FILE", help="a YAML file, or a shipped config such as water_dimer"
    )
    for sub in batch, binding:
        sub.add_argument("--out", required=True, metavar="DIR", help="gets each run, and results.csv")
        sub.add_argument("--jobs", type=int, metavar="N", help="runs at a time (default: one for each core)")
        sub.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster, or its scheduler file")
        sub.add_argument("--resume", action="store_true", help="go on; no finished run is repeated")
    paper = command("paper", "Make the tables and figures of Mendl and Lin's paper again.")
    paper.add_argument("words", nargs="*", metavar="KEY=VALUE", help="for every run, such as max_seconds=60")
    paper.add_argument("--out", default="runs/paper", metavar="DIR", help="finished runs in it are reused")
    paper.add_argument("--only", action="append", choices=("beryllium", "wire", "trimer"))
    reference = command("reference", "Look a system up in the table of reference values, or list them all.")
    reference.add_argument("system", nargs="?", metavar="SYSTEM", help="such as Ne, H2O_ccsd or Bohr60")
    for sub in evaluate, plot, export:
        sub.add_argument("run", metavar="RUN_OR_CHECKPOINT")
    for sub in train, scf, evaluate, inspect, binding, reference:
        sub.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    return parser, commands.choices


def _interrupted(number: int, _: Any) -> None:
    """Checkpoints are atomic and already on disk, so the quickest exit is also the safest."""
    os.write(2, b"\nInterrupted. A run goes on from its last checkpoint with --out DIR --resume.\n")
    os._exit(128 + number)


def main(argv: Sequence[str] | None = None) -> int:
    started = time.monotonic()
    words = list(sys.argv[1:] if argv is None else argv)
    parser, commands = _parsers()
    if not words or words[0] not in commands:
        parser.parse_args(words)  # prints the help, or the error
    arguments = commands[words[0]].parse_intermixed_args(words[1:])
    arguments.started = started
    handlers = {number: signal.signal(number, _interrupted) for number in (signal.SIGINT, signal.SIGTERM)}
    thresholds = gc.get_threshold()
    gc.set_threshold(300_000)  # the libraries make a million objects; scanning them often costs seconds
    atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            return pkgutil.resolve_name(f"sce_torch.commands:{words[0].replace('-', '_')}")(arguments)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except BoundError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except OSError as error:
        print(f"error: {error}. The last checkpoint, if there is one, is intact.", file=sys.stderr)
        return 1
    finally:
        gc.set_threshold(*thresholds)
        for number, handler in handlers.items():
            signal.signal(number, handler)
