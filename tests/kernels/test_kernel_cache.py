"""The cache of compiled kernels never gives code other than that of the sources and signature at hand."""

import errno
import os
import runpy
import sys
import types

import numba
import pytest

KERNEL = """
from sce_torch.kernels.caching import njit
import numba, pathlib, runpy
helper = numba.njit(runpy.run_path(str(pathlib.Path(__file__).with_name("helper.py")))["helper"])

@njit()
def kernel(x):
    return helper(x) + {}
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Write a release's sources, and return what imports its kernel as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setitem(sys.modules, "release", types.ModuleType("release"))

    def write(added=1, factor=1):
        (tmp_path / "helper.py").write_text(f"def helper(x):\n    return {factor} * x\n")
        (tmp_path / "release.py").write_text(KERNEL.format(added))
        return lambda: runpy.run_path(str(tmp_path / "release.py"), run_name="release")["kernel"]

    return write


def files(tmp_path):
    return sorted(path for path in (tmp_path / "cache").rglob("*") if path.is_file())


@pytest.mark.parametrize(("upgrade", "value"), [({"added": 2}, 12), ({"factor": 2}, 21)])
def test_a_full_quota_after_an_upgrade_leaves_no_stale_code(install, monkeypatch, tmp_path, upgrade, value):
    assert install()()(10) == 11
    imported = install(**upgrade)
    replace = os.replace

    def full(source, target):
        if str(target).endswith(".nbc"):
            raise OSError(errno.EDQUOT, "Disk quota exceeded")
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full)
        assert imported()(10) == value
    assert imported()(10) == value
    cached = imported()
    assert cached(10) == value and cached.stats.cache_hits and len(files(tmp_path)) == 1


def test_two_that_save_at_once_keep_their_signatures(install, monkeypatch):
    imported = install()
    first = imported()
    second = imported()
    replace = os.replace

    def interrupted(source, target):
        monkeypatch.setattr(os, "replace", replace)
        assert second(0.5) == 1.5
        replace(source, target)

    monkeypatch.setattr(os, "replace", interrupted)
    assert first(1) == 2
    third = imported()
    assert (third(1), third(0.5)) == (2, 1.5) and not third.stats.cache_misses


def test_damaged_or_exchanged_files_are_compiled_anew(install, tmp_path):
    imported = install()
    kernel = imported()
    assert (kernel(1), kernel(0.5)) == (2, 1.5)
    one, other = files(tmp_path)
    one.write_bytes(other.read_bytes())
    other.write_bytes(other.read_bytes()[:100])
    kernel = imported()
    assert (kernel(1), kernel(0.5)) == (2, 1.5) and not kernel.stats.cache_hits


def test_a_process_from_before_an_upgrade_saves_nothing(install, tmp_path):
    old = install()()
    imported = install(factor=2)
    assert old(10) == 11 and not files(tmp_path)
    assert imported()(10) == 21
