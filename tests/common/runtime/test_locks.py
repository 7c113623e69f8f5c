"""File locks on a file system without ``flock``."""

import errno
import subprocess
import sys

import filelock
import pytest

from qcodesign.agents.rl import train
from qcodesign.common.runtime import compilation, locks
from qcodesign.envs import CoDesignEnv
from qcodesign.evaluation.benchmark.records.store import BenchmarkStore

fcntl = pytest.importorskip("fcntl")

EXIT_WITH_LEASE_SCRIPT = """
import filelock, os, socket, sys
socket.gethostname = lambda: "another-node"
lease = filelock.SoftFileLease(sys.argv[1], lease_duration=float(sys.argv[2]))
lease.acquire()
os._exit(0)
"""


@pytest.fixture(autouse=True, params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def without_flock(request, monkeypatch):
    def raise_unsupported(*arguments):
        raise OSError(request.param, "no locks here")

    monkeypatch.setattr(fcntl, "flock", raise_unsupported)
    monkeypatch.setattr(locks, "LEASE_SECONDS", 0.5)
    compilation._get_compile_lock.cache_clear()
    yield
    compilation._get_compile_lock.cache_clear()


def test_lease_of_a_dead_process_expires(tmp_path, monkeypatch):
    lease = tmp_path / "compile.lock.lease"
    subprocess.run([sys.executable, "-c", EXIT_WITH_LEASE_SCRIPT, lease, "0.5"], check=True)
    stale_lease = lease.read_bytes()
    monkeypatch.setattr(compilation, "get_cache_directory", lambda: tmp_path)
    monkeypatch.setattr(compilation, "LOCK_TIMEOUT_SECONDS", 30)
    with compilation.lock_cache(), compilation.lock_cache():
        assert lease.read_bytes() != stale_lease
    assert not lease.exists()


@pytest.fixture
def nonblocking_leases(monkeypatch):
    """Use long leases with a zero timeout, so that no result depends on the machine's load."""
    lease = filelock.SoftFileLease
    monkeypatch.setattr(filelock, "SoftFileLease", lambda path, **_: lease(path, timeout=0))


@pytest.mark.usefixtures("nonblocking_leases")
def test_locked_directory_is_rejected_until_released(tmp_path, make_decay):
    env, store = CoDesignEnv(make_decay()), BenchmarkStore(tmp_path)
    (tmp_path / ".lock").touch()  # Left by a run on a file system with flock.
    with store.lock_directory():
        with (
            pytest.raises(BlockingIOError, match="another benchmark"),
            BenchmarkStore(tmp_path).lock_directory(),
        ):
            pass
        with pytest.raises(ValueError, match="another process is training"):
            train(env, out=tmp_path, steps=1)
    assert train(env, out=tmp_path, steps=1).training["steps"] == 1024
