"""`SCEModule` under the user's own Trainer."""

import csv
import json
import signal
import subprocess
import sys
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from support import BOUNDS, FIXTURES, lopsided_line, wait_for
from torch import nn

import sce_torch
from sce_torch import InputError, SCEModule
from sce_torch.densities import models
from sce_torch.storage.checkpoint import read_density

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
HELIUM = models.exponential(2, 0.0, 2.0)
EXACT = 0.33918048
SMALL = {"max_seconds": None, "seed": 1, "nodes": 32, "optimizer": {"kind": "envelope", "steps": 3}}
ENDLESS = SMALL | {"tolerance": 1e-8, "potential": {"kind": "grid", "knots": 12}}
QUICK = SMALL | {"tolerance": 1e-2, "potential": "grid"}
POINTS = torch.tensor([[0.1, 0.2, 0.3], [-1.0, 0.5, 2.0]], dtype=torch.float64)
METRICS = ("lower", "upper", "gap")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class History(lightning.Callback):
    """The metrics and v at the end of each epoch."""

    def __init__(self):
        self.epochs = []

    def on_train_epoch_end(self, trainer, module):
        metrics = {name: trainer.callback_metrics[name].item() for name in METRICS}
        self.epochs.append(metrics | {"v": module(POINTS).tolist()})


def fit(module, *callbacks, ckpt_path=None, **options):
    saves = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": saves}
    trainer = lightning.Trainer(callbacks=list(callbacks), accelerator="cpu", **quiet | options)
    trainer.fit(module, ckpt_path=ckpt_path)
    return trainer


def bounds(result):
    return [getattr(result, key) for key in BOUNDS]


def assert_audited(result, module):
    assert result.lower - result.lower_error <= EXACT <= result.upper * (1 + 1e-6)
    assert result.potential(POINTS).tolist() == pytest.approx(module(POINTS).tolist(), rel=1e-12)


def test_a_plain_trainer_ends_where_solve_does():
    module = SCEModule(HELIUM, **QUICK)
    trainer = lightning.Trainer(accelerator="cpu")
    trainer.fit(module)
    result = module.result
    assert bounds(result) == bounds(sce_torch.solve(HELIUM, **QUICK)) and result.status == "tolerance"
    assert [trainer.callback_metrics[name].item() for name in METRICS] == [
        getattr(result, n) for n in METRICS
    ]
    assert sce_torch.load(trainer.checkpoint_callback.best_model_path).to_dict() == result.to_dict()
    assert fit(module).current_epoch == 1 and module.result.to_dict() == result.to_dict()


def test_the_result_is_of_the_weights_that_the_module_holds():
    module = SCEModule(HELIUM, **ENDLESS)
    assert {p.dtype for p in module.parameters()} == {torch.float64}
    first = module.result
    assert_audited(first, module)
    module(POINTS.float()).sum().backward()
    with torch.no_grad():
        for parameter in module.parameters():
            parameter -= 0.01 * parameter.grad
    assert module.result is module.result and module.result.lower != first.lower
    assert_audited(module.result, module)
    edited = module(POINTS).tolist()
    fit(module, max_epochs=0)
    assert module(POINTS).tolist() == edited
    with pytest.raises(InputError, match=r"shape \(\.\.\., 3\)"):
        module(np.zeros((4, 2)))


def test_points_are_in_the_user_s_frame():
    here, there = (SCEModule(lopsided_line(2, shift), start="hartree") for shift in (0.0, 50.0))
    x = np.linspace(0, 9, 6).reshape(2, 3, 1)
    assert there(x + 50).shape == (2, 3) and torch.allclose(here(x), there(x + 50), 1e-4)
    assert 1e7 * here([[1e7]]).item() == pytest.approx(1, rel=1e-3)


def test_a_checkpoint_holds_the_potential_that_earned_it():
    """The worst epoch is kept too: a file must not fall back on the solver's best potential."""
    module = SCEModule(HELIUM, **ENDLESS)
    history = History()
    savers = [
        ModelCheckpoint(
            f"{name}_{mode}", monitor=name, mode=mode, save_last=True, save_weights_only=name != "gap"
        )
        for name, mode in (("lower", "max"), ("lower", "min"), ("upper", "min"), ("gap", "min"))
    ]
    fit(module, history, *savers, max_epochs=3, logger=CSVLogger("."))
    for saver in savers:
        earned = next(e for e in history.epochs if e[saver.monitor] == saver.best_model_score.item())
        assert SCEModule.load_from_checkpoint(saver.best_model_path)(POINTS).tolist() == earned["v"]
        assert (
            SCEModule.load_from_checkpoint(saver.last_model_path)(POINTS).tolist() == history.epochs[-1]["v"]
        )
    worst = min(history.epochs, key=lambda epoch: epoch["lower"])
    for result in sce_torch.load(savers[1].best_model_path), sce_torch.evaluate(savers[1].best_model_path):
        assert result.potential(POINTS).tolist() == pytest.approx(worst["v"], rel=1e-12)
    rows = csv.DictReader(next(Path().rglob("metrics.csv")).read_text().splitlines())
    assert [float(row["lower"]) for row in rows if row["lower"]] == [e["lower"] for e in history.epochs]


@pytest.mark.parametrize(
    ("options", "epochs", "steps"),
    [
        pytest.param(
            {"callbacks": EarlyStopping("gap", min_delta=1.0, patience=1)}, 2, 6, marks=pytest.mark.slow
        ),
        ({"callbacks": EarlyStopping("upper", stopping_threshold=1.0), "precision": 64}, 1, 3),
        ({"max_steps": 5}, 2, 5),
        ({"max_time": {"microseconds": 1}}, 1, 1),
        ({"fast_dev_run": True}, 1, 1),
    ],
)
def test_an_early_stop_leaves_audited_bounds(options, epochs, steps):
    module = SCEModule(HELIUM, **ENDLESS)
    history = History()
    options = dict(options)
    trainer = fit(module, history, *filter(None, [options.pop("callbacks", None)]), **options)
    assert (len(history.epochs), trainer.global_step, module.result.status) == (epochs, steps, "budget")
    assert_audited(module.result, module)


def test_a_second_fit_and_ckpt_path_go_on_exactly():
    unbroken, broken, resumed = (SCEModule(HELIUM, **ENDLESS) for _ in range(3))
    fit(unbroken, max_epochs=2)
    saver = ModelCheckpoint(".")
    fit(broken, saver, max_epochs=1)
    assert broken.result.status == "budget"
    loaded = SCEModule.load_from_checkpoint(saver.best_model_path)
    fit(broken, max_epochs=1)
    fit(loaded, max_epochs=1)
    assert fit(resumed, max_epochs=2, ckpt_path=saver.best_model_path).current_epoch == 2
    for module in broken, loaded, resumed:
        assert module(POINTS).tolist() == unbroken(POINTS).tolist()
    with pytest.raises(InputError, match="different density"):
        fit(SCEModule(models.exponential(2, 0.0, 3.0), **ENDLESS), ckpt_path=saver.best_model_path)


@pytest.mark.slow
def test_a_checkpoint_from_the_middle_of_an_epoch_resumes():
    fit(SCEModule(HELIUM, **ENDLESS), ModelCheckpoint(".", "middle", every_n_train_steps=5), max_steps=5)
    module = SCEModule(HELIUM, **ENDLESS)
    history = History()
    assert fit(module, history, max_steps=8, ckpt_path="middle.ckpt").global_step == 8 and history.epochs
    assert_audited(module.result, module)


def test_wider_weights_load_into_a_new_module():
    wide, module = (SCEModule(HELIUM, potential={"width": width}) for width in (12, 8))
    module.load_state_dict(wide.state_dict())
    assert module(POINTS).tolist() == wide(POINTS).tolist()
    assert_audited(module.result, module)


@pytest.mark.parametrize(
    "run", sorted(FIXTURES.glob("v*/*")), ids=lambda run: f"{run.parent.name}/{run.name}"
)
def test_a_stored_run_loads_as_a_module(run):
    module = SCEModule.load_from_checkpoint(run / "checkpoints" / "last.ckpt")
    values = json.loads((run / "values.json").read_text())
    assert module(values["points"]).tolist() == pytest.approx(values["potential"], rel=1e-9)
    if (run / "result.json").exists():
        assert json.loads((run / "result.json").read_text()).items() <= module.result.to_dict().items()


def test_loading_takes_new_settings_and_runs_no_code():
    class Planted:
        def __reduce__(self):
            return Path.touch, (Path("planted"),)

    run = FIXTURES / "v1" / "unfinished"
    module = SCEModule.load_from_checkpoint(run, tolerance=1e-3, max_cycles=None)
    fit(module).save_checkpoint("a.ckpt")
    assert module.result.gap <= module.hparams.tolerance == 1e-3
    with pytest.raises(InputError, match="different potential"):
        SCEModule.load_from_checkpoint(run, potential="neural")
    torch.save(torch.load("a.ckpt", weights_only=True) | {"callbacks": Planted()}, "a.ckpt")
    with pytest.raises(InputError, match="more than tensors"):
        SCEModule.load_from_checkpoint("a.ckpt")
    assert not Path("planted").exists()


def test_what_cannot_be_honoured_is_refused():
    with pytest.raises(InputError, match="no trainer settings"):
        SCEModule(HELIUM, trainer={"devices": 2})
    module = SCEModule(HELIUM, start="hartree")
    for precision in "bf16-true", "bf16-mixed":
        with pytest.raises(InputError, match="float64"):
            fit(module, precision=precision)
    assert {p.dtype for p in module.parameters()} == {torch.float64}


def test_only_its_own_job_resumes_from_lightning_s_requeue_file(monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "1")
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    fit(SCEModule(HELIUM, **ENDLESS), max_steps=2).save_checkpoint("hpc_ckpt_1.ckpt")
    history = History()
    assert (
        fit(SCEModule(HELIUM, **ENDLESS), history, max_epochs=2).global_step == 5 and len(history.epochs) == 1
    )
    monkeypatch.setenv("SLURM_JOB_ID", "8")
    with pytest.warns(UserWarning, match="another job"):
        assert fit(SCEModule(HELIUM, **ENDLESS), max_epochs=1).global_step == 3


def perceptron(width=8, activation=nn.Tanh, dim=1):
    return nn.Sequential(nn.Linear(dim, width), activation(), nn.Linear(width, 1))


def test_a_checkpoint_holds_a_network_s_weights_and_never_its_code(cli):
    network = perceptron()
    x = POINTS[:, :1]
    before = [p.clone() for p in network.parameters()]
    module = SCEModule(lopsided_line(2), potential=network)
    fit(module, max_epochs=0).save_checkpoint("a.ckpt")
    assert all(map(torch.equal, before, network.parameters()))
    assert SCEModule.load_from_checkpoint("a.ckpt", potential=perceptron())(x).tolist() == module(x).tolist()
    for load in sce_torch.load, sce_torch.evaluate, SCEModule.load_from_checkpoint:
        for other, message in [
            (None, "never its code"),
            (perceptron(width=9), "not of the form"),
            (perceptron(activation=nn.Sigmoid), "gives other values"),
        ]:
            with pytest.raises(InputError, match=message):
                load("a.ckpt", potential=other)
    assert cli("evaluate", "a.ckpt")[0] == 2 and read_density("a.ckpt").electrons == 2
    with pytest.raises(InputError, match="takes no network"):
        sce_torch.load(FIXTURES / "v1" / "line", potential=network)


@pytest.mark.slow
def test_a_network_s_run_resumes_and_opens():
    settings = SMALL | {"tolerance": 1e-2, "potential": perceptron(dim=3)}
    first = sce_torch.solve(HELIUM, out="run", max_cycles=0, **settings)
    resumed = sce_torch.solve(HELIUM, out="run", resume=True, max_cycles=1, **settings)
    assert first.lower <= resumed.lower + resumed.lower_error and resumed.lower <= EXACT + resumed.lower_error
    assert bounds(sce_torch.load("run", potential=perceptron(dim=3))) == bounds(resumed)
    assert_audited(resumed, SCEModule.load_from_checkpoint("run", potential=perceptron(dim=3)))


SCRIPT = """
import pathlib, lightning, sce_torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
density, settings = sce_torch.densities.models.exponential(2, 0.0, 2.0), {settings}
if __name__ == "__main__":
{body}
"""
SHARED = """
    settings["optimizer"]["rate"] = 1e-5  # the last weights are audited, and Adam's noise must not decide
    module, saver = sce_torch.SCEModule(density, **settings), ModelCheckpoint(".", "best", monitor="gap")
    trainer = lightning.Trainer(accelerator="cpu", devices=2, strategy={strategy!r}, max_epochs=4,
                                callbacks=[saver, EarlyStopping("gap", patience=9)])
    trainer.fit(module)
    if trainer.is_global_zero:
        pathlib.Path("bounds").write_text(f"{{module.result.lower}} {{module.result.gap}}")
"""


def script(body):
    Path("script.py").write_text(SCRIPT.format(settings=ENDLESS, body=body))
    return [sys.executable, "script.py"]


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["auto", "ddp_spawn"])
def test_two_devices_share_a_fit(strategy):
    subprocess.run(script(SHARED.format(strategy=strategy)), check=True, timeout=900)
    lower, gap = map(float, Path("bounds").read_text().split())
    assert lower <= EXACT and gap < 1e-2 and sce_torch.load("best.ckpt").gap < 1e-2


@pytest.mark.parametrize(
    "call",
    [
        "sce_torch.solve(density, out='run', **settings)",
        pytest.param("lightning.Trainer(accelerator='cpu').fit(module)", marks=pytest.mark.slow),
        pytest.param("lightning.Trainer(accelerator='cpu', devices=2).fit(module)", marks=pytest.mark.slow),
    ],
)
def test_sigterm_never_gives_status_0(call):
    endless = "    settings |= {'potential': 'neural', 'tolerance': 1e-10}\n"
    body = f"{endless}    module = sce_torch.SCEModule(density, **settings)\n    {call}"
    with subprocess.Popen(script(body), stdout=subprocess.DEVNULL) as process:
        wait_for(lambda: any(Path().rglob("*.ckpt")), process)
        process.terminate()
    assert process.returncode in (143, -signal.SIGTERM)


def test_sigterm_ends_the_user_s_fit_with_status_143():
    class Terminate(lightning.Callback):
        def __init__(self, hook):
            setattr(self, hook, lambda *_: signal.raise_signal(signal.SIGTERM))

    for hook in "on_train_batch_start", "on_train_end":
        module = SCEModule(HELIUM, **ENDLESS)
        with pytest.raises(SystemExit) as caught:
            fit(module, Terminate(hook), max_steps=2)
        assert caught.value.code == 143
