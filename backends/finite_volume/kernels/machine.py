"""Turns a kernel into a loop of vector instructions, through LLVM, and keeps that on disk.

Only a graph's operations and numbers reach the code, and never a name or any other text of a
user's. Every loop is `void(void **arrays, long count, void *extra)`.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import struct
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from hybridflow.backends.finite_volume.kernels.tracing import UNIFORM, Kernel

LARGEST = "largest"  # the name of an output of which only the maximum is kept, in `extra`
_BINARY = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_INTRINSIC = {"abs": "fabs", "sqrt": "sqrt"}
# Calls each record of a loop, its arrays, its count and its extra.
_DRIVER = """
define void @run(ptr %records, i64 %count) {
entry:
  br label %loop
loop:
  %i = phi i64 [0, %entry], [%next, %loop]
  %at = getelementptr {ptr, ptr, i64, ptr}, ptr %records, i64 %i
  %record = load {ptr, ptr, i64, ptr}, ptr %at
  %function = extractvalue {ptr, ptr, i64, ptr} %record, 0
  %arrays = extractvalue {ptr, ptr, i64, ptr} %record, 1
  %cells = extractvalue {ptr, ptr, i64, ptr} %record, 2
  %extra = extractvalue {ptr, ptr, i64, ptr} %record, 3
  call void %function(ptr %arrays, i64 %cells, ptr %extra)
  %next = add i64 %i, 1
  %more = icmp slt i64 %next, %count
  br i1 %more, label %loop, label %end
end:
  ret void
}
"""


@functools.cache
def _llvm() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@functools.cache
def _processor() -> tuple[str, str]:
    features = ""
    with contextlib.suppress(RuntimeError):
        features = _llvm().get_host_cpu_features().flatten()
    return _llvm().get_host_cpu_name(), features


def lanes(dtype: Any) -> int:
    """How many values one instruction takes."""
    return (64 if "+avx512f" in _processor()[1] else 32) // int(np.dtype(dtype).itemsize)


class _Writer:
    """The text of one loop. Its last round overlaps the one before, so it needs `width` cells."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.single, self.width = np.dtype(dtype).itemsize == 4, width
        self.real = "float" if self.single else "double"
        self.vector, self.suffix = (
            f"<{width} x {self.real}>",
            f"v{width}f{32 if self.single else 64}",
        )
        self.before: list[str] = []
        self.lines: list[str] = []
        self.declared: dict[str, None] = {}

    def operand(self, x: int | float) -> str:
        if isinstance(x, int):
            return f"%v{x}"
        with np.errstate(over="ignore"):
            bits = struct.pack(">d", float(np.float32(x)) if self.single else x).hex()
        return "<" + ", ".join([f"{self.real} 0x{bits}"] * self.width) + ">"

    def address(self, slot: int) -> str:
        self.before += [f"%s{slot} = getelementptr ptr, ptr %arrays, i64 {slot}"]
        self.before += [f"%p{slot} = load ptr, ptr %s{slot}"]
        self.lines.append(f"%a{slot} = getelementptr {self.real}, ptr %p{slot}, i64 %cell")
        return f"ptr %a{slot}, align 4"

    def read(self, result: str, slot: int, is_uniform: bool) -> None:
        address, vector = self.address(slot), self.vector
        if not is_uniform:
            self.lines.append(f"{result} = load {vector}, {address}")
            return
        self.before += [
            f"%u{slot} = load {self.real}, ptr %p{slot}",
            f"%w{slot} = insertelement {vector} poison, {self.real} %u{slot}, i32 0",
            f"{result} = shufflevector {vector} %w{slot}, {vector} poison, "
            f"<{self.width} x i32> zeroinitializer",
        ]

    def compute(self, result: str, operation: str, operands: list[str]) -> None:
        vector, add = self.vector, self.lines.append
        if operation in _BINARY or operation == "gt":
            add(f"{result} = {_BINARY.get(operation, 'fcmp ogt')} {vector} {', '.join(operands)}")
        elif operation == "select":
            test, first, second = operands
            add(
                f"{result} = select <{self.width} x i1> {test}, {vector} {first}, {vector} {second}"
            )
        elif operation in _INTRINSIC:
            name = f"{vector} @llvm.{_INTRINSIC[operation]}.{self.suffix}"
            self.declared[f"declare {name}({vector})"] = None
            add(f"{result} = call {name}({vector} {operands[0]})")
        else:
            self._from_libm(result, operation.replace("arc", "a") + "f" * self.single, operands)

    def _from_libm(self, result: str, name: str, operands: list[str]) -> None:
        real, vector, add, so_far = self.real, self.vector, self.lines.append, "poison"
        self.declared[f"declare {real} @{name}({', '.join([real] * len(operands))})"] = None
        for lane in range(self.width):
            own = f"{result}.{lane}"
            for k, operand in enumerate(operands):
                add(f"{own}.{k} = extractelement {vector} {operand}, i32 {lane}")
            arguments = ", ".join(f"{real} {own}.{k}" for k in range(len(operands)))
            add(f"{own}.r = call {real} @{name}({arguments})")
            joined = result if lane == self.width - 1 else own
            add(f"{joined} = insertelement {vector} {so_far}, {real} {own}.r, i32 {lane}")
            so_far = joined

    def text(self, kernel: Kernel, is_indexed: bool) -> str:
        vector, slots = self.vector, iter(range(2**31))
        for index, (operation, *operands) in kernel.nodes.items():
            if operation == "read":
                self.read(f"%v{index}", next(slots), operands[0].name == UNIFORM)
            else:
                self.compute(f"%v{index}", operation, list(map(self.operand, operands)))
        for place, value in kernel.outputs.items():
            found, address = self.operand(value), self.address(next(slots))
            if place.name == LARGEST:
                address = "ptr %extra, align 4"
                self.lines.append(f"%old = load {vector}, {address}")
                self.compute("%above", "gt", [found, "%old"])
                self.compute(found := "%new", "select", ["%above", self.operand(value), "%old"])
            self.lines.append(f"store {vector} {found}, {address}")
        cell = ["%past = icmp sgt i64 %i, %last", "%cell = select i1 %past, i64 %last, i64 %i"]
        if is_indexed:
            cell = ["%at = getelementptr i64, ptr %extra, i64 %i", "%cell = load i64, ptr %at"]
        return "\n".join(
            [
                *self.declared,
                "define void @run(ptr %arrays, i64 %count, ptr %extra) #0 {\nentry:",
                *self.before,
                f"%last = sub i64 %count, {self.width}\nbr label %loop\nloop:",
                "%i = phi i64 [0, %entry], [%next, %loop]",
                *cell,
                *self.lines,
                f"%next = add i64 %i, {self.width}\n%more = icmp slt i64 %next, %count",
                "br i1 %more, label %loop, label %end\nend:\nret void\n}",
                'attributes #0 = { nounwind "min-legal-vector-width"="512" }',
            ]
        )


def cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser()
    return Path(os.environ.get("HYBRIDFLOW_CACHE") or Path(home) / "hybridflow")


def _object_code(text: str, machine: Any) -> bytes:
    """A file appears whole or not at all, so any number of ranks may race. None is needed."""
    key = hashlib.sha256(repr((text, _processor(), _llvm().llvm_version_info)).encode()).digest()
    with contextlib.suppress(OSError, RuntimeError):
        stored = (cache_folder() / key.hex()).read_bytes()
        if stored[:32] == hashlib.sha256(key + stored[32:]).digest():
            return stored[32:]
    code: bytes = machine.emit_object(_llvm().parse_assembly(text))
    with contextlib.suppress(OSError, RuntimeError):
        cache_folder().mkdir(0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=cache_folder(), delete=False) as file:
            file.write(hashlib.sha256(key + code).digest() + code)
        Path(file.name).replace(cache_folder() / key.hex())
    return code


@functools.cache
def _loaded(text: str) -> tuple[int, Any]:
    """The address of its function, and the engine that keeps that alive."""
    llvm, (name, features) = _llvm(), _processor()
    target = llvm.Target.from_default_triple()
    machine = target.create_target_machine(name, features, opt=2, jit=True)
    code = _object_code(text, machine)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address("run"), engine


@functools.lru_cache(1024)
def compiled(kernel: Kernel, dtype: Any, width: int, is_indexed: bool = False) -> int:
    """The address of a loop. If it `is_indexed`, `extra` lists its cells, and `width` is 1."""
    return _loaded(_Writer(dtype, width).text(kernel, is_indexed))[0]


@functools.cache
def driver() -> Any:
    """Takes the address of some records and their number. It runs without Python's lock."""
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)(_loaded(_DRIVER)[0])
