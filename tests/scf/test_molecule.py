"""`sce-torch scf` for molecules, as a real process."""

import csv
import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from pyscf import dft as pyscf_dft
from pyscf import gto
from support import FIXTURES

import sce_torch
from sce_torch.config.loading import override, read_config, validate
from sce_torch.config.schema import Config
from sce_torch.scf.run import check_scf_keys, run_scf
from sce_torch.storage.checkpoint import read_checkpoint

SAME = "total_energy", "eigenvalues", "lower", "upper", "iterations", "converged"


def config(name, **overrides):
    return validate(override(read_config(name), {"max_seconds": None} | overrides), Config)


def test_a_run_resumed_in_process_equals_an_unbroken_one(tmp_path):
    def run(out, resume, most):
        settings = config("he_scf", **{"density.basis": "cc-pvdz", "scf.max_iterations": most})
        return run_scf(settings, str(tmp_path / out), resume, "he", time.monotonic())[0]

    whole = run("whole", False, 20)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        run("broken", False, 1)
    resumed = run("broken", True, 20)
    assert whole["converged"]
    assert [resumed[key] for key in SAME] == [whole[key] for key in SAME]


@pytest.mark.slow
@pytest.mark.parametrize("words", [["he_scf"], ["h2_scf", "density.basis=6-31g", "scf.alpha=0.3"]])
def test_a_killed_run_can_be_evaluated_and_resumed(tmp_path, words):
    def command(out):
        fixed = ["max_seconds=null", "--json", "--out", str(tmp_path / out)]
        return [sys.executable, "-m", "sce_torch", "scf", "--config", *words, *fixed]

    whole = json.loads(subprocess.run(command("whole"), capture_output=True, check=True).stdout)
    checkpoint = tmp_path / "killed" / "checkpoints" / "last.ckpt"
    with subprocess.Popen(command("killed"), stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not checkpoint.exists():
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert read_checkpoint(checkpoint).record is None
    found = sce_torch.evaluate(checkpoint)
    assert 0.99 * found.upper < found.lower < found.upper + 3 * (found.lower_error + found.upper_error)
    run = subprocess.run([*command("killed"), "--resume"], capture_output=True, check=True)
    assert whole["converged"]
    assert [json.loads(run.stdout)[key] for key in SAME] == [whole[key] for key in SAME]


@pytest.mark.parametrize(
    "word",
    [
        *("density.method=pbe", "density.average=true", "scf.gga=x y", "interaction.kind=wire"),
        *(
            "scf.potential=comotion",
            "scf.mixing=linear",
            "scf.share=0.5",
            "scf.basis=20",
            "scf.tolerance=1e-3",
        ),
        *("trainer.devices=2", "trainer.max_epochs=3", "trainer.logger=wandb"),
    ],
)
def test_settings_that_cannot_apply_are_refused(cli, word):
    status, _, err = cli("scf", "--config", "he_scf", word, "--out", "run")
    assert status == 2 and not Path("run").exists()
    assert word.partition("=")[0].removeprefix("scf.").removesuffix(".kind") in err


def test_the_trainers_logger_and_progress_are_honoured(cli):
    words = "density.basis=sto-3g", "trainer.logger=csv", "trainer.enable_progress_bar=false", "scf.gga=blyp"
    status, record, err = cli(
        "scf", "--config", "he_scf", *words, "potential.kind=grid", "--out", "run", "--json"
    )
    rows = list(csv.DictReader(Path("run/metrics.csv").read_text().splitlines()))
    assert status == 0 and "iteration" not in err and not list(Path("run").glob("events.*"))
    assert [int(row["step"]) for row in rows] == list(range(1, record["iterations"] + 1))
    assert float(rows[-1]["total_energy"]) == record["total_energy"]
    # With one basis function the density is fixed, so the energy is linear in alpha.
    blyp = pyscf_dft.RKS(gto.M(atom="He", basis="sto-3g", verbose=0), xc="blyp").kernel()
    assert record["total_energy"] + record["alpha_slope"] == pytest.approx(blyp, abs=1e-7)


def test_a_stored_atom_resumes(cli):
    shutil.copytree(FIXTURES / "v1" / "atom_scf", "run")
    before = sce_torch.load("run").to_dict()
    status, record, _ = cli("scf", "--out", "run", "--resume", "tolerance=1e-3", "--json")
    assert status == 0 and record["converged"] and record["iterations"] > before["iterations"]
    assert record["total_energy"] == pytest.approx(-3.34983, abs=1e-3 * record["vee_sce"])


def test_a_stored_run_with_an_idle_key_goes_on_with_a_warning():
    stored = config("he_scf", **{"scf.basis": 20})
    with pytest.warns(RuntimeWarning, match="scf.basis=20 has no effect"):
        check_scf_keys(stored, {"alpha", "gga"}, stored.scf)


def test_a_requeued_job_finds_its_run(cli, monkeypatch):
    words = "scf", "density.kind=wire", "density.electrons=1", "density.L=2", "--out", "run", "--json"
    first = cli(*words)[1]
    assert cli(*words)[0] == 2
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert cli(*words)[1] == first
