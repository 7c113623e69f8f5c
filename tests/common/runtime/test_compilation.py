"""Numba kernels with a corrupt, deleted or full cache, and forks during compilation."""

import errno
import functools
import importlib.util
import os
import shutil
import signal
import sys
import threading
import uuid

import numba
import numpy as np
import pytest

from qcodesign.common.runtime import cache, compilation
from qcodesign.envs import CoDesignEnv
from qcodesign.envs.simulation.compiler import native

SOURCE = """
from qcodesign.common.runtime.compilation import jit_inline, jit_kernel

@jit_inline
def double_value(x):
    return 2 * x

@jit_kernel
def compute_odd(x):
    return double_value(x) + 1
"""


@pytest.fixture
def cache_directory(tmp_path, monkeypatch):
    monkeypatch.setenv("QCODESIGN_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(
        cache, "_select_cache_directory", functools.cache(cache._select_cache_directory.__wrapped__)
    )
    return tmp_path / "cache"


@pytest.fixture
def load_kernels(tmp_path, cache_directory, monkeypatch):
    """Return a function that imports SOURCE again, as a new process would."""
    (path := tmp_path / "kernels.py").write_text(SOURCE)
    spec = importlib.util.spec_from_file_location(f"kernels_{uuid.uuid4().hex}", path)

    def load_kernels():
        monkeypatch.setitem(sys.modules, spec.name, importlib.util.module_from_spec(spec))
        spec.loader.exec_module(sys.modules[spec.name])
        return sys.modules[spec.name]

    return load_kernels


def zero_middle(raw):
    return raw[:200] + bytes(len(raw) - 400) + raw[-200:]


@pytest.mark.parametrize(
    ("pattern", "corrupt"),
    [("*.nbi", lambda raw: b""), ("*.nbc", lambda raw: raw[:-99]), ("*.nbc", zero_middle)],
)
def test_corrupt_cache_is_rebuilt(load_kernels, cache_directory, pattern, corrupt):
    assert load_kernels().compute_odd(3) == 7
    (path,) = cache_directory.rglob(pattern)
    path.write_bytes(corrupt(path.read_bytes()))
    for hits in (0, 1):
        kernel = load_kernels().compute_odd
        assert (kernel(3), sum(kernel.stats.cache_hits.values())) == (7, hits)


def test_deleted_cache_is_recreated(load_kernels, cache_directory):
    kernel = load_kernels().compute_odd
    kernel(3)
    shutil.rmtree(cache_directory)
    assert kernel(0.25) == 1.5 and list(cache_directory.rglob("*.nbc"))


def test_cache_deleted_during_the_write_probe_is_still_selected(cache_directory, monkeypatch):
    probe, deletions = cache.tempfile.TemporaryFile, [shutil.rmtree]

    def delete_then_probe(dir):
        while deletions:
            deletions.pop()(dir)
        return probe(dir=dir)

    monkeypatch.setattr(cache.tempfile, "TemporaryFile", delete_then_probe)
    assert cache.get_cache_directory() == cache_directory and cache_directory.is_dir()


def test_kernel_runs_when_the_disk_is_full(load_kernels, cache_directory, monkeypatch):
    def raise_disk_full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    kernel = load_kernels().compute_odd
    monkeypatch.setattr(os, "replace", raise_disk_full)
    assert kernel(3) == 7 and not list(cache_directory.rglob("*.nbc"))


def test_numba_config_is_restored(load_kernels):
    before = numba.config.CACHE_DIR
    assert load_kernels().compute_odd(1) == 3 and before == numba.config.CACHE_DIR


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("lock_name", ["plant", "kernel", "binding", "property"])
def test_child_forked_while_a_lock_is_held_can_compile(load_kernels, make_decay, lock_name):
    plant, kernel = make_decay(), load_kernels().compute_odd
    is_held, may_release = threading.Event(), threading.Event()
    cached_property = next(item for item in vars(type(plant)).values() if hasattr(item, "attrname"))
    lock = {
        "plant": native._LLVM_LOCK,
        "kernel": compilation.lock_cache(),
        "binding": native.llvm.ffi.lib._lock,
        "property": getattr(cached_property, "lock", threading.Lock()),
    }[lock_name]

    def hold_lock():
        with lock:
            is_held.set()
            may_release.wait(0.2)

    (thread := threading.Thread(target=hold_lock)).start()
    is_held.wait()
    if not (child := os.fork()):
        try:
            signal.alarm(30)
            vars(plant).pop(cached_property.attrname, None)
            getattr(plant, cached_property.attrname)
            env = CoDesignEnv(plant)
            env.reset()
            os._exit(kernel(3) if np.isfinite(env.step([0.5])[1]) else 1)
        finally:
            os._exit(1)
    may_release.set()
    thread.join()
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7
