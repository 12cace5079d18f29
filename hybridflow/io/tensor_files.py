"""Models and checkpoints on disk: a tree of plain data and tensors in one safetensors file."""

import hashlib
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
from torch import Tensor

from hybridflow.errors import InputError
from hybridflow.io.migrations import upgrade
from hybridflow.io.rollouts.shared_files import open_shared, write_block
from hybridflow.io.safe_writes import atomic, check_version
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.launch import launched_ranks

VERSION = 4


class Spread(NamedTuple):
    """Marks a state that is divided among MPI ranks, in the nested data that are to be saved.

    `block` is this rank's part, `(batch, channel, *block)`. The file gets the whole state.
    """

    block: Tensor


def _pack(node: Any, name: str, tensors: dict[str, Any]) -> Any:
    """Convert nested dicts and lists to JSON data, with a reference in place of each tensor.

    The tensors are added to `tensors`, each under its path in the nesting, which starts at `name`.
    """
    if isinstance(node, Spread):
        tensors[name] = node
        return {"$tensor": name}
    if isinstance(node, Tensor):
        # A matrix keeps its column-major layout, on which the rounding of its products depends.
        transposed = node.ndim == 2 and not node.is_contiguous()
        tensors[name] = (node.T if transposed else node).detach().cpu().contiguous().clone()
        return {"$tensor": name, "transposed": transposed}
    if isinstance(node, Mapping):
        packed = {key: _pack(value, f"{name}/{key}", tensors) for key, value in node.items()}
        has_text_keys = all(isinstance(key, str) for key in node)
        return packed if has_text_keys else {"$items": [*packed.items()]}
    if isinstance(node, (list, tuple)):
        return [_pack(value, f"{name}/{index}", tensors) for index, value in enumerate(node)]
    return node


def fingerprint(tree: Mapping[str, Any]) -> str:
    """The SHA-256 of a tree of plain data and tensors, in hexadecimal."""
    tensors: dict[str, Any] = {}
    text = json.dumps(_pack(tree, "", tensors))
    return hashlib.sha256(text.encode() + safetensors.torch.save(tensors)).hexdigest()


def write(decomp: Decomposition, path: Path, kind: str, tree: Mapping[str, Any]) -> None:
    """Save nested data and tensors atomically, as a safetensors file.

    `kind`, such as "model" or "checkpoint", is stored with them. Every rank writes its own part of
    each `Spread` state, and rank 0 writes all else. A safetensors file is the length of its header
    in 8 bytes, the header in JSON, and the data.
    """
    tensors: dict[str, Any] = {}
    text = json.dumps(_pack(tree, "", tensors))
    metadata = {"format": f"hybridflow {kind}", "version": str(VERSION), "tree": text}
    spread = {name: x.block.detach().cpu() for name, x in tensors.items() if isinstance(x, Spread)}
    plain = safetensors.torch.save({n: x for n, x in tensors.items() if n not in spread})
    data_start = 8 + int.from_bytes(plain[:8], "little")
    header, size = json.loads(plain[8:data_start]), 0
    # The states lead, the widest type first, which keeps every tensor aligned.
    for name, block in sorted(spread.items(), key=lambda item: -item[1].itemsize):
        shape = [*block.shape[:2], *decomp.points(block)]
        ends = [size, size := size + math.prod(shape) * block.itemsize]
        header[name] = {"dtype": f"F{8 * block.itemsize}", "shape": shape, "data_offsets": ends}
    for name in tensors.keys() - spread.keys():
        header[name]["data_offsets"] = [size + end for end in header[name]["data_offsets"]]
    head = json.dumps({"__metadata__": metadata} | header).encode()
    head += b" " * (-len(head) % 8)
    head = decomp.shared(len(head).to_bytes(8, "little") + head)

    def lay_out(scratch: Path) -> None:
        with scratch.open("wb") as file:
            file.write(head)
            file.seek(len(head) + size)
            file.write(plain[data_start:])

    with atomic(path, decomp) as scratch:
        decomp.first(lambda: lay_out(scratch))
        with open_shared(decomp, scratch) as file:
            for name, block in spread.items():
                offset = len(head) + header[name]["data_offsets"][0]
                write_block(decomp, file, offset, block.numpy(), tuple(header[name]["shape"][2:]))
            os.fsync(file.fileno())


def read(path: Path, kind: str) -> dict[str, Any]:
    """Load the nested data and tensors of a model or checkpoint from its safetensors file.

    Raises `InputError` if the file is missing, damaged or of another `kind`.
    """
    if not path.is_file():
        raise InputError(f"There is no {kind} file {path}.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != f"hybridflow {kind}":
                what = metadata.get("format", "file of another program")
                raise InputError(f"{path} is a {what}, not a hybridflow {kind}.")
            check_version(path, int(metadata["version"]), VERSION)

            def unpack(node: dict[str, Any]) -> Any:
                if "$tensor" in node:
                    tensor = file.get_tensor(node["$tensor"])
                    if launched_ranks() == 1:  # A rank maps the file, and reads only its block.
                        tensor = tensor.clone()
                    return tensor.T if node.get("transposed") else tensor
                return dict(node["$items"]) if "$items" in node else node

            tree: dict[str, Any] = json.loads(metadata["tree"], object_hook=unpack)
            upgrade.mark_sampling(tree, int(metadata["version"]))
    except InputError:
        raise
    except (safetensors.SafetensorError, OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{path} is truncated, damaged or not a {kind} file ({error}). Copy it again from "
            "where it was written."
        ) from None
    return tree


def _differences(saved: Any, given: Any, name: str) -> list[str]:
    """Describe each entry in which two nested JSON dicts differ, by its dotted path from `name`."""
    if isinstance(saved, dict) and isinstance(given, dict):
        paths = {key: f"{name}.{key}".lstrip(".") for key in saved | given}
        return [x for k in paths for x in _differences(saved.get(k), given.get(k), paths[k])]
    if json.dumps(saved).replace(" ", "") == json.dumps(given).replace(" ", ""):
        return []
    return [f"{name} is {saved} in the file, but {given} here"]


def require_same(path: Path, saved: Any, given: Any, remedy: str) -> None:
    """Raises an `InputError` that lists where the data `saved` in `path` differ from `given`."""
    if differences := _differences(saved, json.loads(json.dumps(given)), ""):
        raise InputError(f"{path} does not fit: {'; '.join(differences)}. {remedy}")
