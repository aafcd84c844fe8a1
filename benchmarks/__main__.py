"""Run the benchmarks, and write their rows (JSON), tables (Markdown) and plot."""

import argparse
import json
import os
from pathlib import Path

from benchmarks.measure import ONE_THREAD, markdown


def main() -> None:
    os.environ.update(ONE_THREAD)  # before any library starts its threads
    from benchmarks import (
        calibration,
        comparison,
        differences,
        estimates,
        model_systems,
        molecules,
        processes,
        relaxations,
        solver,
        systems,
        tuning,
    )

    parts = {
        "relaxations": (relaxations.relaxations, relaxations.table),
        "accuracy": (solver.accuracy, solver.accuracy_table),
        "electrons": (solver.electrons, solver.electrons_table),
        "nodes": (solver.nodes, solver.nodes_table),
        "peers": (comparison.compare, comparison.table),
        "processes": (processes.processes, processes.table),
        "molecules": (molecules.molecules, molecules.table),
        "parallel": (molecules.parallel, molecules.parallel_table),
        "clusters": (molecules.clusters, molecules.clusters_table),
        "spheres": (molecules.spheres, molecules.table),
        "starts": (differences.starts, differences.starts_table),
        "interactions": (differences.interactions, differences.interactions_table),
        "models": (model_systems.model_systems, model_systems.table),
        "batch": (model_systems.batch, model_systems.batch_table),
        "estimates": (estimates.calibrate, estimates.table),
        "tuning": (tuning.sensitivities, tuning.table),
        "calibration": (calibration.calibrate, calibration.table),
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; default: all but the last three")
    parser.add_argument("--out", type=Path, default=Path("runs/performance"))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    systems.warm_up()
    for name in arguments.parts or list(parts)[:-3]:
        measure, table = parts[name]
        rows = measure()
        (arguments.out / f"{name}.json").write_text(json.dumps(rows, indent=1))
        (arguments.out / f"{name}.md").write_text(markdown(table(rows)) + "\n")
        print(f"\n{markdown(table(rows))}\n", flush=True)
        if name == "accuracy":
            solver.accuracy_plot(rows, arguments.out / "accuracy.png")


if __name__ == "__main__":
    main()
