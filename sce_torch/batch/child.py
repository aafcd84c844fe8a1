"""The process of one run, or of one of `checks`. It ends with its parent, however that is killed."""

import contextlib
import os
import runpy
import signal
import sys
import threading
import time

PARENT = "SCE_TORCH_PARENT"  # the variable with its process id
POLL_SECONDS = 0.1


def _follow(parent: int) -> None:
    """A pipe would tell too, but on Windows a thread that is reading one hangs the import of NumPy."""
    with contextlib.suppress(OSError):  # it has ended already
        if sys.platform == "win32":
            import _winapi

            handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent)
            _winapi.WaitForSingleObject(handle, _winapi.INFINITE)
        else:
            first = os.getppid()
            while os.getppid() == first:
                os.kill(parent, 0)
                time.sleep(POLL_SECONDS)
    os._exit(128 + signal.SIGTERM)


if __name__ == "__main__":
    threading.Thread(target=_follow, args=[int(os.environ.get(PARENT, os.getppid()))], daemon=True).start()
    runpy.run_module("sce_torch" if sys.argv[1] == "train" else "sce_torch.batch.checks", run_name="__main__")
