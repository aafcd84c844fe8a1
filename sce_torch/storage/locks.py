"""One process at a time for a directory, also where the file system has no `flock`."""

import contextlib
import errno
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

LEASE_SECONDS = 10.0  # a lease that is not renewed for this long has lapsed; all releases must agree on it
NO_FLOCK = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, 524}  # 524: on a Cray


class Lock:
    """`flock` where there is one, which ends with its process however that is killed. Else a lease.

    filelock's own fallback is a file that only the host that made it can take back.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._held: BaseFileLock | None = None

    def acquire(self) -> bool:
        """False if another process has it. Telling that from a lapsed lease takes `LEASE_SECONDS`."""
        try:
            self._held = self._native() or self._lease()
        except Timeout:
            return False
        return True

    def _native(self) -> BaseFileLock | None:
        lock = FileLock(self.path, timeout=0, fallback_to_soft=False)
        try:
            lock.acquire()
        except OSError as error:
            if error.errno not in NO_FLOCK:
                raise
            return None
        return lock

    def _lease(self) -> BaseFileLock:
        lease = SoftFileLease(
            f"{self.path}.lease",
            lease_duration=LEASE_SECONDS,
            heartbeat_interval=LEASE_SECONDS / 10,  # so that a few late renewals do no harm
            timeout=1.5 * LEASE_SECONDS,
        )
        lease.acquire()
        return lease

    def check(self) -> None:
        """Before a write: a process that was suspended may have lost its lease to another."""
        lease = self._held
        if not isinstance(lease, SoftFileLease):
            return
        if lease.compromise is None:
            with contextlib.suppress(OSError):
                if str(lease.token) in Path(lease.lock_file).read_text():
                    return
        lost = OSError(errno.ENOLCK, f"Another process has taken over {self.path.parent}")
        if lease.compromise is None or lease.compromise.reason != "refresh-failed":
            raise lost
        self.release()  # the file system was away for a while
        if not self.acquire():
            raise lost

    def release(self) -> None:
        if self._held is not None:
            self._held.release()
        self._held = None
