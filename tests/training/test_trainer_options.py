"""Every `trainer` key is honoured or refused, and the loggers write what the manual says."""

import csv
import inspect
import shutil
from pathlib import Path

import lightning
import pytest
from support import FIXTURES
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import sce_torch
from sce_torch import InputError
from sce_torch.config.trainer import FIXED, OWN, PASSED_ON, check_options

SMALL = ["density.kind=exponential", "density.rate=2", "potential={kind: grid, knots: 12}", "nodes=32"]
SMALL += ["optimizer.kind=envelope", "optimizer.steps=2", "tolerance=1e-7", "--out", "run"]


def column(name):
    rows = csv.DictReader(Path("run/metrics.csv").read_text().splitlines())
    return [(int(row["step"]), float(row[name])) for row in rows if row[name]]


def test_every_key_of_lightning_s_is_sorted_out():
    keys = set(inspect.signature(lightning.Trainer).parameters)
    assert {*PASSED_ON, *OWN, *FIXED} <= keys
    for key in keys - {*PASSED_ON, *OWN}:
        with pytest.raises(InputError, match=f"trainer.{key}"):
            check_options({key: 3})


@pytest.mark.parametrize(
    "word",
    [
        "logger=wandb",
        "logger=[csv, 1]",
        "enable_checkpointing=false",
        "enable_progress_bar=never",
        "log_every_n_steps=0.5",
        "profiler=pytorch",
        "sync_batchnorm=true",
    ],
)
def test_a_value_that_cannot_be_honoured_is_refused(cli, word):
    status, _, err = cli("train", *SMALL, f"trainer.{word}")
    assert status == 2 and word.partition("=")[0] in err and not Path("run").exists()


def test_a_logger_needs_a_directory():
    with pytest.raises(InputError, match="needs out"):
        sce_torch.solve(sce_torch.densities.beryllium(), trainer={"logger": "csv"})


def test_csv_and_the_other_reports(cli):
    words = "logger=csv", "log_every_n_steps=2", "profiler=simple", "enable_model_summary=true"
    status, first, err = cli("train", *SMALL, "max_cycles=1", *(f"trainer.{w}" for w in words), "--json")
    assert status == 0 and "Trainable params" in err and not list(Path().rglob("events.*"))
    assert [step for step, _ in column("unaudited_value")] == [2]
    assert column("lower")[1:] == [(3, first["lower"])]
    second = cli("train", "--out", "run", "--resume", "max_cycles=2", "--json")[1]
    assert [step for step, _ in column("upper")] == [2, 4, 5] and column("gap")[-1][1] == second["gap"]


def test_tensorboard_has_both_bounds_on_one_chart(cli):
    record = cli("train", *SMALL, "max_cycles=2", "trainer.logger=[tensorboard, csv]", "--json")[1]
    curves = {
        name: EventAccumulator(f"run/{name}").Reload().Scalars("V_ee/bracket") for name in ("lower", "upper")
    }
    unaudited = EventAccumulator("run").Reload().Scalars("V_ee/unaudited_value")
    assert [point.step for point in unaudited] == [1, 2, 3, 4]
    for name in "lower", "upper":
        first, second, final = (value for _, value in column(name))
        assert [point.value for point in curves[name]] == pytest.approx([first] * 2 + [second] * 2 + [final])
        assert final == record[name]


def test_a_stored_config_opens_with_keys_that_are_refused(cli):
    shutil.copytree(FIXTURES / "v1" / "sphere", "run")
    config = Path("run/config.yaml")
    old = "trainer:\n  enable_checkpointing: false\n  logger: wandb\n"
    config.write_text(config.read_text().replace("trainer:\n", old))
    status, _, err = cli("train", "--out", "run", "--resume")
    assert status == 0 and "trainer.enable_checkpointing in" in err and "trainer.logger in" in err


def test_train_says_which_scf_keys_it_does_not_read(cli):
    status, _, err = cli(
        "train", *SMALL, "max_cycles=0", "scf.alpha=0.5", "scf.max_iterations=3", "scf.gga=pbe"
    )
    assert status == 0 and "no effect: scf.max_iterations=3, scf.alpha=0.5." in err
    status, _, err = cli("train", "--out", "run", "--resume", "scf.alpha=0", "scf.max_iterations=200")
    assert status == 0 and "scf." not in err  # a stored config states every key
