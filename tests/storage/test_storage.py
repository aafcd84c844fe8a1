"""Stored runs of every released format open, and bad checkpoints are refused by name."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from support import FIXTURES

import sce_torch
from sce_torch import InputError
from sce_torch.config.loading import read_config, validate
from sce_torch.config.schema import Config
from sce_torch.result import FORMAT_VERSION
from sce_torch.storage.checkpoint import read_checkpoint

RUNS = sorted(FIXTURES.glob("v*/*"))
GOOD = FIXTURES / "v1" / "sphere" / "checkpoints" / "last.ckpt"


def test_the_present_format_has_fixtures():
    assert len(list(FIXTURES.glob(f"v{FORMAT_VERSION}/*"))) >= 9


@pytest.mark.parametrize("run", RUNS, ids=lambda run: f"{run.parent.name}/{run.name}")
def test_a_stored_run_opens_whole(run):
    result = sce_torch.load(run)
    values = json.loads((run / "values.json").read_text())
    points = np.array(values["points"])
    assert result.potential(points).tolist() == pytest.approx(values["potential"], rel=1e-9)
    assert result.density(points).tolist() == pytest.approx(values["density"], rel=1e-9)
    assert result.plan()[0].shape[1:] == result.comotion(points).shape[1:]
    assert validate(read_config(str(run / "config.yaml")), Config) == read_checkpoint(run).config
    if (run / "result.json").exists():
        assert json.loads((run / "result.json").read_text()).items() <= result.to_dict().items()
    assert result.lower <= result.estimate <= result.upper and result.estimate_error > 0
    if result.w_inf is not None:
        assert result.w_inf == pytest.approx(result.estimate - result.hartree_energy, abs=1e-12)


def test_stored_runs_evaluate_and_resume(cli):
    stored = sce_torch.load(GOOD)
    assert sce_torch.evaluate(GOOD).lower == pytest.approx(stored.lower, rel=1e-5)
    shutil.copytree(FIXTURES / "v1" / "unfinished", "train")
    words = "--resume", "--json"
    train = "train", "trainer.logger=false", *words
    record = cli(*train, "--out", "train", "max_cycles=9", "tolerance=1e-3")[1]
    assert record["status"] == "tolerance" and record["lower"] == pytest.approx(0.3391805, rel=1e-3)
    shutil.copytree(FIXTURES / "v1" / "unreduced", "space")
    record = cli(*train, "--out", "space", "max_cycles=2", "tolerance=9e-3")[1]
    assert record["lower"] < 0.3391805 < record["upper"] and record["format_version"] == FORMAT_VERSION
    shutil.copytree(FIXTURES / "v1" / "wire_scf", "scf")
    assert cli("scf", "--out", "scf", "scf.max_iterations=3", *words)[1]["iterations"] == 3


class Planted:
    def __reduce__(self):
        return Path.touch, (Path("planted"),)


def changed(**changes):
    return torch.load(GOOD, weights_only=True) | changes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: b"", "empty"),
        (lambda: GOOD.read_bytes()[:-100], "truncated"),
        (lambda: GOOD.read_bytes()[:5000] + b"x" * 500 + GOOD.read_bytes()[5500:], "damaged"),
        (lambda: b"density: {kind: trimer}", "not an sce_torch checkpoint"),
        (lambda: {"state_dict": {"weight": torch.ones(2)}}, "not an sce_torch checkpoint"),
        (lambda: changed(format_version=FORMAT_VERSION + 1), "newer than this release"),
        (lambda: changed(frame={}), "damaged checkpoint"),
        (lambda: changed(scf=Planted()), "more than tensors"),
    ],
)
def test_a_bad_checkpoint_is_refused_and_runs_no_code(cli, content, message):
    data = content()
    Path("a.ckpt").write_bytes(data) if isinstance(data, bytes) else torch.save(data, "a.ckpt")
    status, _, err = cli("evaluate", "a.ckpt")
    assert status == 2 and message in err and not Path("planted").exists()


def test_a_folder_that_is_no_run(tmp_path):
    with pytest.raises(InputError, match="not a run"):
        sce_torch.load(tmp_path)
