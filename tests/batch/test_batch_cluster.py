"""A batch on Dask. Every server here listens on loopback alone."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import psutil
import pytest
from support import COMMAND, ROOT, wait_for
from test_batch import QUICK, rows, write_atom

from sce_torch.batch import workers

MANUAL = ROOT / "docs" / "batch.md"
LOCAL = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
WITHOUT_US = "import sys; sys.modules['sce_torch'] = None; from dask.__main__ import main; main()"


@pytest.mark.parametrize("text", [None, "", "not JSON", "[1]", '{"address": 5}', "{}", "\udcff"])
def test_a_bad_scheduler_file_is_refused(cli, monkeypatch, text):
    monkeypatch.setattr("time.sleep", lambda _: None)
    if text is not None:
        Path("dask.json").write_bytes(text.encode(errors="surrogateescape"))
    status, _, err = cli("batch", "be", "--out", "out", "--scheduler", "dask.json")
    assert status == 2 and "scheduler file" in err and not Path("out").exists()


@pytest.fixture
def start():
    """Start a process in a group of its own, which ends with the test."""
    started = []

    def run(*words, **options):
        started.append(subprocess.Popen(words, start_new_session=True, **options))
        return started[-1]

    yield run
    for process in started:
        try:
            os.killpg(process.pid, signal.SIGKILL)
        except ProcessLookupError:
            continue
        process.wait()


def scheduler_without_us(start):
    words = "scheduler", *LOCAL, "--port", "0", "--scheduler-file", "dask.json"
    scheduler = start(sys.executable, "-c", WITHOUT_US, *words)
    wait_for(lambda: Path("dask.json").exists() and Path("dask.json").read_text(), scheduler)
    return scheduler


@pytest.mark.parametrize("number", [signal.SIGKILL, pytest.param(signal.SIGTERM, marks=pytest.mark.slow)])
@pytest.mark.parametrize("jobs", [["--jobs", "1"], pytest.param([], marks=pytest.mark.slow)])
def test_a_lost_scheduler_is_reported_in_the_rows(cli, start, number, jobs):
    scheduler = scheduler_without_us(start)
    words = "batch", "be", "hooke", "--out", "out", "--scheduler", "dask.json", *jobs
    batch = start(*COMMAND, *words, stderr=subprocess.PIPE, text=True)
    wait_for(Path("out/results.csv").exists, batch)
    scheduler.send_signal(number)
    err = batch.communicate(timeout=600)[1]
    assert batch.returncode == 1 and "scheduler was lost" in err and "Traceback" not in err, err
    assert [row["error"] for row in rows()] == [workers.LOST] * 2


@pytest.mark.slow
def test_a_scheduler_needs_no_sce_torch_and_its_loss_costs_no_run(cli, start):
    scheduler = scheduler_without_us(start)
    start(sys.executable, "-m", "dask", "worker", *LOCAL, "--scheduler-file", "dask.json", "--nthreads", "1")
    for name in "a.txt", "b.txt":
        write_atom(name, 2)
    words = "batch", "a.txt", "b.txt", *QUICK, "--out", "out", "--jobs", "1"
    batch = start(*COMMAND, *words, "--scheduler", "dask.json", stderr=subprocess.PIPE, text=True)
    wait_for(Path("out/.batch/b.log").exists, batch)
    scheduler.kill()
    assert "Traceback" not in batch.communicate(timeout=600)[1] and batch.returncode == 1
    assert float(rows()[0]["upper"]) == pytest.approx(0.3391805, rel=1e-5)
    assert cli(*words, "--resume")[0] == 0 and rows()[1]["upper"] == rows()[0]["upper"]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_the_manual_s_recipe_admits_only_its_owner(cli, start, monkeypatch, tmp_path):
    recipe = re.search(r"```bash\n(.*?)```", MANUAL.read_text(), re.S)[1]
    Path("job.sh").write_text(recipe.replace("molecules/*.molden", " ".join(["a.txt", *QUICK])))
    write_atom("a.txt", 2)
    Path("bin").mkdir()
    programs = {
        "hostname": "echo 127.0.0.1",
        "srun": 'until [ -e go ]; do sleep 0.1; done; exec "$@" --host 127.0.0.1',
        "dask": f'exec "{sys.executable}" -m dask "$@"',
        "sce-torch": f'exec "{sys.executable}" -m sce_torch "$@"',
    }
    for name, line in programs.items():
        Path("bin", name).write_text(f"#!/bin/sh\n{line}\n")
        Path("bin", name).chmod(0o755)
    path = f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}"
    job = start("bash", "job.sh", env=os.environ | {"PATH": path})
    wait_for(Path("runs/set/results.csv").exists, job)

    (file,) = Path().glob("dask-*/scheduler.json")
    address = json.loads(file.read_text())["address"]
    assert address.startswith("tls://127.0.0.1:") and not address.endswith(":8786")
    assert not (file.parent.stat().st_mode | file.with_name("key.pem").stat().st_mode) & 0o077
    sockets = [one for child in psutil.Process(job.pid).children() for one in child.net_connections()]
    assert {one.laddr.ip for one in sockets} == {"127.0.0.1"}
    monkeypatch.setattr(workers, "cluster_at", partial(workers.cluster_at, timeout=2))
    for place in file, address.replace("tls:", "tcp:"):
        status, _, err = cli("batch", "be", "--out", "stranger", "--scheduler", place)
        assert status == 2 and "No Dask scheduler answers" in err and not Path("stranger").exists()

    Path("go").touch()
    assert job.wait(600) == 0 and not file.parent.exists()
    assert float(rows("runs/set")[0]["upper"]) == pytest.approx(0.3391805, rel=1e-5)
