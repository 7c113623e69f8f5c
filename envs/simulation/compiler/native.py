"""Compile LLVM IR for the host CPU, cache the object code on disk, and call it."""

import contextlib
import ctypes
import functools
import hashlib
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numpy as np

from ....common.runtime.cache import get_cache_directory
from ....common.runtime.locks import make_fork_safe
from ....common.serialization import write_atomically
from ...model.sampling import SAMPLE_TOLERANCE
from ...model.signals import BREAKPOINT_TOLERANCE
from ...model.symbolic.supported_functions import SMOOTH_FUNCTIONS
from .lanes import ARRAYS, LANES

VECTOR_BYTES = 8 * LANES
DIGEST_BYTES = 32
_ENTRY_POINT_TYPE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(ARRAYS))
# Finalizers take llvmlite's own lock in any thread. As the innermost lock, it is registered first.
make_fork_safe(llvm.ffi.lib._lock._lock)
_LLVM_LOCK = make_fork_safe(threading.Lock())  # held during every use of LLVM
_LOADED_KERNELS: dict[str, "NativeKernel"] = {}


class _HostCpu(NamedTuple):
    triple: str
    name: str
    features: str


class NativeKernel:
    """Object code that is loaded into this process. Calls release the GIL."""

    def __init__(self, object_code: bytes) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _create_target_machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(object_code))
        self._engine.finalize_object()
        size_address = self._engine.get_function_address("workspace_size")
        self._workspace_size = ctypes.CFUNCTYPE(ctypes.c_int64)(size_address)()
        self._entry_points: dict[str, Any] = {}

    def run(self, entry_point: str, *addresses: int) -> None:
        """Call `entry_point` with a zeroed workspace and the `addresses` of the other `ARRAYS`."""
        if entry_point not in self._entry_points:
            with _LLVM_LOCK:
                address = self._engine.get_function_address(entry_point)
                self._entry_points[entry_point] = _ENTRY_POINT_TYPE(address)
        workspace = np.zeros((self._workspace_size + 1) * LANES)  # One more vector, for alignment.
        aligned_address = -(-get_address(workspace) // VECTOR_BYTES) * VECTOR_BYTES
        self._entry_points[entry_point](aligned_address, *addresses)


def get_address(array: Any) -> int:
    """Return the address of a contiguous, writable `array`; faster than ``array.ctypes``."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array)) if array.size else 0


@functools.cache
def _detect_host_cpu() -> _HostCpu:
    """Initialize LLVM for the host, and return its target description."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    # The interpreter has loaded the C math library, but LLVM cannot always resolve its symbols.
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    for name in ("pow", "fma", "floor", *(function.__name__ for function in SMOOTH_FUNCTIONS)):
        if hasattr(library, name) and not llvm.address_of_symbol(name):
            llvm.add_symbol(name, ctypes.cast(getattr(library, name), ctypes.c_void_p).value)
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Some systems report only the CPU's name.
        features = ""
    return _HostCpu(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def _create_target_machine() -> Any:
    cpu = _detect_host_cpu()
    target = llvm.Target.from_triple(cpu.triple)
    return target.create_target_machine(cpu.name, cpu.features, opt=1, jit=True)


@functools.cache
def _compute_compiler_digest() -> bytes:
    """Hash all that determines the object code of a listing: this source, the CPU and LLVM."""
    package_directory = Path(__file__).parents[1]
    sources = b"".join(path.read_bytes() for path in sorted(package_directory.rglob("*.py")))
    settings = _detect_host_cpu(), llvm.llvm_version_info, SAMPLE_TOLERANCE, BREAKPOINT_TOLERANCE
    return hashlib.sha256(sources + repr(settings).encode()).digest()


def compile_module(ir_text: str, target_machine: Any) -> bytes:
    """Compile the LLVM module `ir_text` to object code for `target_machine`."""
    module = llvm.parse_assembly(ir_text)
    module.triple, module.data_layout = target_machine.triple, str(target_machine.target_data)
    module.verify()
    # The IR is already optimized, so the only pass promotes its stack variables to registers.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    tuning_options = llvm.create_pipeline_tuning_options()
    passes.run(module, llvm.create_pass_builder(target_machine, tuning_options))
    return target_machine.emit_object(module)


def _read_cached_code(path: Path) -> bytes | None:
    """Return the object code in `path`; None if the file is unreadable or fails its checksum."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum, object_code = content[:DIGEST_BYTES], content[DIGEST_BYTES:]
    return object_code if hashlib.sha256(object_code).digest() == checksum else None


def load_kernel(listing: str, generate_ir: Callable[[], str]) -> NativeKernel:
    """Return a kernel from the memory cache or the disk cache, or else compile it.

    Args:
        listing: Text that identifies the kernel, for the cache key.
        generate_ir: Returns the kernel's LLVM IR; called only on a cache miss.
    """
    with _LLVM_LOCK:
        key = hashlib.sha256(_compute_compiler_digest() + listing.encode()).hexdigest()[:32]
        if key not in _LOADED_KERNELS:
            path = get_cache_directory() / f"plant-{key}.bin"
            if (object_code := _read_cached_code(path)) is None:
                object_code = compile_module(generate_ir(), _create_target_machine())
                with contextlib.suppress(OSError):  # A full disk only causes a later cache miss.
                    write_atomically(path, hashlib.sha256(object_code).digest() + object_code)
            _LOADED_KERNELS[key] = NativeKernel(object_code)
        return _LOADED_KERNELS[key]
