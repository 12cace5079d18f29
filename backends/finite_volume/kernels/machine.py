"""Compiles a kernel to a loop of vector instructions through LLVM, and caches that code on disk.

Only a kernel's operations and numbers reach the code, and never a name or any other text of a
user's. Every loop has the C signature `void run(void **arrays, long count, void *extra)`, where
`arrays` has the address of the first cell for each of the kernel's inputs and then of its outputs.
"""

import contextlib
import ctypes
import functools
import hashlib
import itertools
import os
import struct
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from hybridflow.backends.finite_volume.kernels.tracing import UNIFORM, Kernel
from hybridflow.errors import HybridflowError

LARGEST = "largest"  # the name of an output of which only the maximum is kept, in `extra`
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "gt": "fcmp ogt"}
_INTRINSIC = {"abs": "fabs", "sqrt": "sqrt"}
# A function that runs `body` for %i = 0, `width`, ... below %count, and at least once.
_LOOP = """define void @run(ptr %arrays, i64 %count, ptr %extra) #0 {{
entry: {setup}
  br label %loop
loop:
  %i = phi i64 [0, %entry], [%next, %loop]
  {body}
  %next = add i64 %i, {width}
  %more = icmp slt i64 %next, %count
  br i1 %more, label %loop, label %end
end: ret void
}}
attributes #0 = {{ nounwind "min-legal-vector-width"="512" }}"""
_LISTED_CELL = "%at = getelementptr i64, ptr %extra, i64 %i\n%cell = load i64, ptr %at"
_NEXT_CELLS = "%past = icmp sgt i64 %i, %last\n%cell = select i1 %past, i64 %last, i64 %i"
# The body of the driver, whose %arrays is a table with a loop and its three arguments in each row.
_CALL = """%at = getelementptr {ptr, ptr, i64, ptr}, ptr %arrays, i64 %i
  %row = load {ptr, ptr, i64, ptr}, ptr %at
  %function = extractvalue {ptr, ptr, i64, ptr} %row, 0
  %its.arrays = extractvalue {ptr, ptr, i64, ptr} %row, 1
  %its.count = extractvalue {ptr, ptr, i64, ptr} %row, 2
  %its.extra = extractvalue {ptr, ptr, i64, ptr} %row, 3
  call void %function(ptr %its.arrays, i64 %its.count, ptr %its.extra)"""


@functools.cache
def _llvm() -> Any:
    from llvmlite import binding  # slow to import, and needed only by finite volumes

    try:
        binding.check_jit_execution()
    except OSError as error:
        raise HybridflowError(
            "Finite volumes run as compiled code, and this host forbids executable memory. Have "
            "its policy allow that for Python (SELinux's execmem, systemd's "
            "MemoryDenyWriteExecute), or use the spectral backend."
        ) from error
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@functools.cache
def _processor() -> tuple[str, str]:
    """The name of the host's processor, and its features if LLVM can tell them."""
    features = ""
    with contextlib.suppress(RuntimeError):
        features = _llvm().get_host_cpu_features().flatten()
    return _llvm().get_host_cpu_name(), features


def lanes(dtype: Any) -> int:
    """How many values of `dtype` fit a vector register: 64 bytes with AVX-512, and else 32."""
    return (64 if "+avx512f" in _processor()[1] else 32) // int(np.dtype(dtype).itemsize)


class _LoopWriter:
    """Writes the LLVM IR of one kernel's loop, which takes `width` cells in each round.

    The last round overlaps the one before, so the loop needs at least `width` cells.
    """

    def __init__(self, dtype: Any, width: int) -> None:
        self.single, self.width = np.dtype(dtype).itemsize == 4, width
        self.real = "float" if self.single else "double"
        self.vector = f"<{width} x {self.real}>"
        self.setup = [f"%last = sub i64 %count, {width}"]  # the lines before the loop
        self.body: list[str] = []
        self.declarations: set[str] = set()

    def operand(self, x: int | float) -> str:
        """The LLVM IR of an operand: the register of node `x`, or the float `x` in every lane."""
        if isinstance(x, int):
            return f"%v{x}"
        with np.errstate(over="ignore"):
            bits = struct.pack(">d", float(np.float32(x)) if self.single else x).hex()
        return "<" + ", ".join([f"{self.real} 0x{bits}"] * self.width) + ">"

    def address(self, slot: int) -> str:
        """Emit LLVM IR for the current cell's address in `arrays[slot]`, and return it."""
        self.setup.append(f"%s{slot} = getelementptr ptr, ptr %arrays, i64 {slot}")
        self.setup.append(f"%p{slot} = load ptr, ptr %s{slot}")
        self.body.append(f"%a{slot} = getelementptr {self.real}, ptr %p{slot}, i64 %cell")
        return f"ptr %a{slot}, align 4"

    def read(self, result: str, slot: int, is_uniform: bool) -> None:
        """Emit LLVM IR that loads `arrays[slot]` into the register `result`.

        A scalar that `is_uniform` over the cells is broadcast once, before the loop.
        """
        address, vector = self.address(slot), self.vector
        if not is_uniform:
            self.body.append(f"{result} = load {vector}, {address}")
            return
        self.setup.append(f"%u{slot} = load {self.real}, ptr %p{slot}")
        self.setup.append(f"%w{slot} = insertelement {vector} poison, {self.real} %u{slot}, i32 0")
        mask = f"<{self.width} x i32> zeroinitializer"
        self.setup.append(f"{result} = shufflevector {vector} %w{slot}, {vector} poison, {mask}")

    def compute(self, result: str, operation: str, operands: list[str]) -> None:
        """Emit LLVM IR for one elementwise `operation` on vectors, into the register `result`."""
        vector, add = self.vector, self.body.append
        if operation in _ARITHMETIC:
            add(f"{result} = {_ARITHMETIC[operation]} {vector} {', '.join(operands)}")
        elif operation == "select":
            test, yes, no = operands
            add(f"{result} = select <{self.width} x i1> {test}, {vector} {yes}, {vector} {no}")
        elif operation in _INTRINSIC:
            name = f"@llvm.{_INTRINSIC[operation]}.v{self.width}f{32 if self.single else 64}"
            self.declarations.add(f"declare {vector} {name}({vector})")
            add(f"{result} = call {vector} {name}({vector} {operands[0]})")
        else:
            self._from_libm(result, operation.replace("arc", "a") + "f" * self.single, operands)

    def _from_libm(self, result: str, name: str, operands: list[str]) -> None:
        """Emit LLVM IR that calls the C library's scalar function `name` on each vector lane."""
        real, vector, add, so_far = self.real, self.vector, self.body.append, "poison"
        self.declarations.add(f"declare {real} @{name}({', '.join([real] * len(operands))})")
        for lane in range(self.width):
            stem = f"{result}.{lane}"
            for k, operand in enumerate(operands):
                add(f"{stem}.{k} = extractelement {vector} {operand}, i32 {lane}")
            arguments = ", ".join(f"{real} {stem}.{k}" for k in range(len(operands)))
            add(f"{stem}.r = call {real} @{name}({arguments})")
            joined = result if lane == self.width - 1 else stem
            add(f"{joined} = insertelement {vector} {so_far}, {real} {stem}.r, i32 {lane}")
            so_far = joined

    def text(self, kernel: Kernel, is_indexed: bool) -> str:
        """The LLVM IR of the function that loops `kernel` over the cells.

        If it `is_indexed`, the function's argument `extra` lists the cells that it visits.
        """
        self.body.append(_LISTED_CELL if is_indexed else _NEXT_CELLS)
        slots = itertools.count()
        for index, (operation, *operands) in kernel.nodes.items():
            if operation == "read":
                self.read(f"%v{index}", next(slots), operands[0].name == UNIFORM)
            else:
                self.compute(f"%v{index}", operation, list(map(self.operand, operands)))
        for place, output in kernel.outputs.items():
            value, address = self.operand(output), self.address(next(slots))
            if place.name == LARGEST:
                address = "ptr %extra, align 4"
                self.body.append(f"%old = load {self.vector}, {address}")
                self.compute("%above", "gt", [value, "%old"])
                self.compute(value := "%new", "select", ["%above", self.operand(output), "%old"])
            self.body.append(f"store {self.vector} {value}, {address}")
        setup, body = "\n".join(self.setup), "\n".join(self.body)
        loop = _LOOP.format(setup=setup, body=body, width=self.width)
        return "\n".join([*sorted(self.declarations), loop])


def _cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser()
    return Path(os.environ.get("HYBRIDFLOW_CACHE") or Path(home) / "hybridflow")


def _object_code(text: str, machine: Any) -> bytes:
    """Compile IR to object code, or read that from the cache on disk.

    A file starts with a checksum, and appears whole or not at all, so any number of ranks may
    race. If the cache is damaged or cannot be written, the code is just compiled again.
    """
    host = _llvm().get_process_triple(), _processor(), _llvm().llvm_version_info
    key = hashlib.sha256(repr((text, host)).encode()).digest()
    with contextlib.suppress(OSError, RuntimeError):
        cached = (_cache_folder() / key.hex()).read_bytes()
        if cached[: len(key)] == hashlib.sha256(key + cached[len(key) :]).digest():
            return cached[len(key) :]
    code: bytes = machine.emit_object(_llvm().parse_assembly(text))
    with contextlib.suppress(OSError, RuntimeError):
        _cache_folder().mkdir(0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=_cache_folder(), delete=False) as file:
            file.write(hashlib.sha256(key + code).digest() + code)
        Path(file.name).replace(_cache_folder() / key.hex())
    return code


@functools.cache
def _loaded(text: str) -> tuple[int, Any]:
    """Compile and load LLVM IR. Returns the address of `run`, and the JIT engine that owns it."""
    llvm = _llvm()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(*_processor(), opt=2, jit=True)
    code = _object_code(text, machine)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address("run"), engine


@functools.lru_cache(1024)
def compiled(kernel: Kernel, dtype: Any, width: int, is_indexed: bool = False) -> int:
    """The address of the machine code that runs `kernel` over `count` cells, `width` at a time.

    If it `is_indexed`, the loop's argument `extra` lists the cells, and `width` must be 1.
    """
    return _loaded(_LoopWriter(dtype, width).text(kernel, is_indexed))[0]


@functools.cache
def driver() -> Any:
    """A C function `(table, rows, None)` that calls compiled loops in turn, without Python's lock.

    `table` is the address of an int64 array `(rows, 4)`, with a loop and its arguments in each row.
    """
    signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p)
    return signature(_loaded(_LOOP.format(setup="", body=_CALL, width=1))[0])
