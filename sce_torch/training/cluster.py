"""Who starts a run's processes: torchrun, `srun`, or the run itself."""

import os
import warnings
from datetime import timedelta
from typing import Any

from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy

from sce_torch import slurm
from sce_torch.errors import InputError


class SharedNodes(DDPStrategy):
    """DDP's launcher and process group. The solver sums across ranks itself, so the module is not wrapped."""

    def configure_ddp(self) -> None:
        pass


class JobStep(SLURMEnvironment):
    """The tasks of one `srun`. Lightning's own class goes by the whole allocation."""

    def __init__(self) -> None:
        super().__init__(auto_requeue=False)  # it would save a checkpoint of its own; see `slurm`

    @staticmethod
    def _validate_srun_variables() -> None:
        """Any layout of the tasks will do, so --ntasks-per-node is not needed."""

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        """`_job_step` has compared the counts."""

    def world_size(self) -> int:
        return slurm.tasks()

    @property
    def main_address(self) -> str:
        nodes = os.environ.get("SLURM_STEP_NODELIST")
        if nodes is None or "MASTER_ADDR" in os.environ:
            return super().main_address
        return self.resolve_root_node_address(nodes)

    @property
    def main_port(self) -> int:
        if "MASTER_PORT" not in os.environ:
            step = int(os.environ.get("SLURM_STEP_ID", 0)) % 1000  # steps side by side get ports of their own
            os.environ["MASTER_PORT"] = str(super().main_port + step)
        return int(os.environ["MASTER_PORT"])


def _count(devices: Any) -> int | None:
    """None where Lightning is to choose, or to read a list of its own syntax."""
    if isinstance(devices, list | tuple):
        return len(devices)
    return int(devices) if str(devices).isdigit() else None


def _torchrun(devices: Any, nodes: Any) -> dict[str, Any]:
    local = int(os.environ["LOCAL_WORLD_SIZE"])
    started = {"devices": local, "num_nodes": int(os.environ["WORLD_SIZE"]) // local}
    for key, value in ("devices", _count(devices)), ("num_nodes", nodes):
        if value not in (None, 1, started[key]) and os.environ.get("RANK") == "0":
            warnings.warn(f"trainer.{key} is {started[key]}, as torchrun says, not {value}.", stacklevel=2)
    return started | ({"devices": devices} if _count(devices) == local else {})


def _job_step(devices: Any, nodes: Any) -> dict[str, Any]:
    tasks = slurm.tasks()
    count = _count(devices)
    if (count, nodes) == (1, 1):  # a farm: each task has a run of its own
        if slurm.task_index() == 0:
            warnings.warn(
                f"Each of srun's {tasks} tasks runs alone; for one shared run, set trainer.devices=auto.",
                stacklevel=2,
            )
        return {"plugins": LightningEnvironment()}
    if devices == "auto":
        nodes = int(os.environ.get("SLURM_STEP_NUM_NODES", os.environ.get("SLURM_NNODES", 1)))
        devices = -(-tasks // nodes)
    elif count is not None and count * nodes != tasks:
        raise InputError(
            f"srun has started {tasks} tasks, but trainer.devices times trainer.num_nodes is "
            f"{count} x {nodes}; make them equal, or set trainer.devices=auto."
        )
    if isinstance(devices, int):  # a node may have more than its share of the tasks
        devices = max(devices, int(os.environ.get("SLURM_LOCALID", 0)) + 1)
    return {"plugins": JobStep(), "devices": devices, "num_nodes": nodes}


def placement(devices: Any, nodes: Any) -> dict[str, Any]:
    """The arguments of `lightning.Trainer` that say how many ranks there are and how they meet."""
    options = {"devices": devices, "num_nodes": nodes}
    if "TORCHELASTIC_RUN_ID" in os.environ:
        options |= _torchrun(devices, nodes)
    elif slurm.tasks() > 1:
        options |= _job_step(devices, nodes)
    elif "SLURM_NTASKS" in os.environ:  # one process, whatever the allocation: it starts the others itself
        options["plugins"] = LightningEnvironment()
    several = _count(options["devices"]) != 1 or options["num_nodes"] != 1
    if not several:  # or Lightning would look for a cluster, and may start MPI to ask it
        options.setdefault("plugins", LightningEnvironment())
    silence = timedelta(minutes=10)  # a rank that does not answer for this long is lost
    return options | {"strategy": SharedNodes(timeout=silence) if several else "auto"}


def check_reachable(strategy: Any) -> None:
    """Without a launcher or an address, a run on several nodes would wait for ranks that never come."""
    alone = isinstance(getattr(strategy, "cluster_environment", None), LightningEnvironment)
    if alone and strategy.num_nodes > 1 and "MASTER_ADDR" not in os.environ:
        raise InputError(
            f"trainer.num_nodes is {strategy.num_nodes}, but this is a single process; "
            "start it on every node with srun or torchrun."
        )
