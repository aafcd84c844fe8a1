"""The self-consistent wire: against reference values, exact limits, and real interruptions."""

import json
import signal
import subprocess
import sys

import numpy as np
import pytest
from scipy.signal import find_peaks
from support import SEED
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import sce_torch
from sce_torch.cli import main
from sce_torch.config.densities import WireConfig
from sce_torch.config.scf import ScfConfig
from sce_torch.interactions import Wire
from sce_torch.scf.wire.comotion import LineComotion
from sce_torch.scf.wire.equations import WireEquations, comotion_solution
from sce_torch.scf.wire.hermite import Hermite, diagonalise, hermite_functions

TABLE = {  # (N, L): V, total energy, peaks
    (4, 2): (3.987336, 8.458767, 2),
    (4, 4.5): (1.478871, 2.574931, 2),
    (4, 6): (1.025338, 1.715361, 2),
    (4, 14): (0.340254, 0.533337, 4),
    (2, 2): (0.734967, 1.809117, 1),
    (2, 15): (0.056827, 0.094103, 2),
    (5, 15): (0.504579, 0.786180, 5),
}
SMALL = ["density.kind=wire", "density.electrons=2", "density.L=2", "potential.kind=grid", "tolerance=1e-3"]


def wire(electrons, length):
    return WireConfig(kind="wire", electrons=electrons, L=length)


def peaks(rho):
    return len(find_peaks(rho, prominence=1e-3 * rho.max())[0])


def total_energy(model):
    return model.guess.core_energy + model.comotion().energy


def stored(out):
    """result.json, but for the time."""
    return json.loads((out / "result.json").read_text()) | {"seconds": None}


def scf(out, *words):
    assert main(["scf", *words, "--out", str(out)]) == 0
    return stored(out)


def test_hermite_functions_are_orthonormal_where_their_gaussian_underflows():
    x = np.linspace(-50, 50, 4001)
    values = hermite_functions(x, 1000)[:, ::37]
    assert np.allclose(values.T @ values * (x[1] - x[0]), np.eye(values.shape[1]), atol=1e-10)


def test_a_mismatched_basis_gives_the_oscillator_levels():
    basis = Hermite(60, 1.0, 0.6, 2)
    levels = diagonalise(basis.fock(0.5 * 0.8**2 * basis.x**2))[0]
    assert np.allclose(levels[:4], np.arange(4) + 0.5)


def test_potential_and_kernel_are_the_derivatives_of_the_energy():
    x = np.linspace(-60, 60, 30000)  # the kernel has a part as far out as an electron can go
    rho = np.exp(-0.3 * x * x) * (1 + 0.2 * x * x)
    rho *= 3 / (rho.sum() * (x[1] - x[0]))
    change = rho * (np.cos(x) - rho @ np.cos(x) / rho.sum())
    less, same, more = (LineComotion(x, rho + h * change, 3, Wire(0.1)) for h in (-0.01, 0, 0.01))
    slope = (more.energy - less.energy) / 0.02
    bend = (more.energy + less.energy - 2 * same.energy) / 1e-4
    assert same.potential(x) @ change * (x[1] - x[0]) == pytest.approx(slope, rel=1e-3)
    assert same.kernel(change[:, None]).item() == pytest.approx(bend, rel=1e-2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("system", TABLE)
def test_comotion_loop_matches_the_reference(system):
    model = comotion_solution(wire(*system))
    repulsion, energy, count = TABLE[system]
    assert model.comotion().energy == pytest.approx(repulsion, rel=3e-5)
    assert total_energy(model) == pytest.approx(energy, abs=1e-6)
    assert peaks(model.guess.rho) == count


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("electrons", [2, 4, 5])
def test_nearly_degenerate_levels_converge(electrons):
    model = comotion_solution(wire(electrons, 70))
    assert model.advance(model.comotion().potential) < 1e-6
    assert peaks(model.guess.rho) == electrons


def test_linear_mixing_ends_where_newton_does():
    model = WireEquations(wire(2, 2), ScfConfig(mixing="linear", share=0.5))
    assert any(model.advance(model.comotion().potential) < 1e-6 for _ in range(60))
    assert total_energy(model) == pytest.approx(TABLE[2, 2][1], abs=1e-6)


def test_the_basis_grows_until_converged_and_a_small_one_is_reported():
    grown = comotion_solution(wire(2, 15))
    assert total_energy(grown) == pytest.approx(total_energy(comotion_solution(wire(2, 15), 120)), rel=1e-6)
    with pytest.warns(RuntimeWarning, match="Hermite functions are too few"):
        comotion_solution(wire(2, 15), 10)


def test_one_electron_is_the_bare_oscillator(tmp_path):
    record = scf(tmp_path, "density.kind=wire", "density.electrons=1", "density.L=2")
    assert record["converged"] and record["vee_sce"] == 0
    assert [record["total_energy"], *record["eigenvalues"]] == pytest.approx([0.5, 0.5], abs=1e-6)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    out = tmp_path_factory.mktemp("unbroken")
    scf(out, *SMALL, "max_seconds=null")
    return out


def test_the_dual_loop_matches_comotion_and_logs_its_iterations(unbroken):
    record = stored(unbroken)
    exact = comotion_solution(wire(2, 2))
    assert record["converged"]
    assert record["vee_sce"] == pytest.approx(exact.comotion().energy, rel=1e-3)
    assert record["total_energy"] == pytest.approx(total_energy(exact), rel=2e-4)
    assert record["eigenvalues"] == pytest.approx(exact.eigenvalues(exact.comotion().potential), rel=5e-3)
    events = EventAccumulator(str(unbroken)).Reload().Scalars("scf/total_energy")
    assert [event.step for event in events] == list(range(1, record["iterations"] + 1))
    assert events[-1].value == pytest.approx(record["total_energy"], rel=1e-6)


def test_an_unconverged_loop_says_so_and_resumes_to_the_unbroken_result(unbroken, tmp_path, capsys):
    assert not scf(tmp_path, *SMALL, "max_seconds=null", "scf.max_iterations=1")["converged"]
    printed = capsys.readouterr()
    assert "NOT CONVERGED" in printed.out and "did not converge" in printed.err
    assert scf(tmp_path, "--resume", "scf.max_iterations=200") == stored(unbroken)
    assert scf(tmp_path, "--resume") == stored(unbroken)
    assert main(["scf", "density.L=4", "--out", str(tmp_path), "--resume"]) == 2
    assert "different density" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("number", "potential"),
    [
        (signal.SIGKILL, "comotion"),
        pytest.param(signal.SIGTERM, "dual", marks=pytest.mark.slow),
        pytest.param(signal.SIGKILL, "dual", marks=pytest.mark.slow),
    ],
)
def test_a_killed_run_opens_and_resumes_to_the_unbroken_result(tmp_path, number, potential):
    words = [*SMALL, "max_seconds=null", f"scf.potential={potential}", "scf.mixing=linear", "scf.share=0.5"]
    words += [f"seed={SEED}", "scf.max_iterations=" + ("4" if potential == "dual" else "20")]
    out = tmp_path / "killed"
    endless = ["scf.max_iterations=10000", "scf.tolerance=1e-300"]
    command = [sys.executable, "-m", "sce_torch", "scf", *words, *endless, "--out", str(out)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert any(line.startswith("iteration 1:") for line in process.stderr)
        process.send_signal(number)
        assert process.wait() == (143 if number == signal.SIGTERM else -number)
    bounds = sce_torch.evaluate(out)
    assert 0 < bounds.lower <= bounds.upper
    words.append(endless[1])
    assert scf(out, *words, "--resume") == scf(tmp_path / "whole", *words)


def test_no_iteration_starts_once_the_time_is_spent(tmp_path):
    record = scf(tmp_path, *SMALL, "scf.tolerance=1e-12", "max_seconds=0.01")
    assert record["iterations"] == 1 and not record["converged"]
    assert 0 < record["lower"] <= record["upper"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["scf.alpha=0.5"], "GGA"),
        (["scf.gga=blyp"], "scf.gga=blyp has no effect"),
        (["scf.share=0.5"], "mixing=linear"),
        (["scf.start=convolved"], "mixing=linear"),
        (["scf.basis=4", "density.electrons=9"], "scf.basis must be at least"),
        (["density.L=1e9"], "Hermite functions"),
        (["optimizer.kind=nelder_mead"], "Nelder-Mead"),
    ],
)
def test_bad_settings_are_refused_before_any_file_is_made(tmp_path, capsys, words, cause):
    assert main(["scf", *SMALL, *words, "--out", str(tmp_path / "run")]) == 2
    assert cause in capsys.readouterr().err and not (tmp_path / "run").exists()


@pytest.mark.slow
@pytest.mark.parametrize("potential", ["grid", "neural"])
@pytest.mark.parametrize("length", [6, 14])
def test_shipped_wires_by_the_dual(tmp_path, length, potential):
    record = scf(tmp_path, "--config", f"wire_L{length}", f"potential.kind={potential}")
    repulsion, energy, count = TABLE[4, length]
    assert record["converged"]
    assert record["vee_sce"] == pytest.approx(repulsion, rel=1e-3)
    assert record["total_energy"] == pytest.approx(energy, rel=2e-4)
    assert peaks(sce_torch.load(tmp_path).density.rho) == count


def test_an_absolute_tolerance_ends_the_dual_loop(cli):
    words = "density.electrons=2", "potential.kind=grid", "absolute_tolerance=1e-4", "scf.max_iterations=10"
    assert cli("scf", "--config", "wire_L6", *words, "--json")[1]["converged"]
