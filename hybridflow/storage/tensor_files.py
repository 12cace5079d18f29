"""Models and checkpoints on disk: a tree of plain data and tensors in one safetensors file."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from hybridflow.errors import InputError
from hybridflow.storage.safe_writes import atomic, check_version

VERSION = 2


def _pack(node: Any, name: str, tensors: dict[str, Tensor]) -> Any:
    if isinstance(node, Tensor):
        # A matrix keeps its column-major layout, on which the rounding of its products depends.
        transposed = node.ndim == 2 and not node.is_contiguous()
        tensors[name] = (node.T if transposed else node).detach().cpu().contiguous().clone()
        return {"$tensor": name, "transposed": transposed}
    if isinstance(node, Mapping):
        packed = {key: _pack(value, f"{name}/{key}", tensors) for key, value in node.items()}
        return (
            packed if all(isinstance(key, str) for key in node) else {"$items": [*packed.items()]}
        )
    if isinstance(node, (list, tuple)):
        return [_pack(value, f"{name}/{index}", tensors) for index, value in enumerate(node)]
    return node


def _serialised(tree: Mapping[str, Any]) -> tuple[dict[str, Tensor], str]:
    tensors: dict[str, Tensor] = {}
    return tensors, json.dumps(_pack(tree, "", tensors))


def fingerprint(tree: Mapping[str, Any]) -> str:
    tensors, text = _serialised(tree)
    return hashlib.sha256(text.encode() + safetensors.torch.save(tensors)).hexdigest()


def write(path: Path, kind: str, tree: Mapping[str, Any]) -> None:
    tensors, text = _serialised(tree)
    metadata = {"format": f"hybridflow {kind}", "version": str(VERSION), "tree": text}
    with atomic(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(tensors, metadata))


def read(path: Path, kind: str) -> dict[str, Any]:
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
                    tensor = file.get_tensor(node["$tensor"]).clone()
                    return tensor.T if node.get("transposed") else tensor
                return dict(node["$items"]) if "$items" in node else node

            tree: dict[str, Any] = json.loads(metadata["tree"], object_hook=unpack)
    except InputError:
        raise
    except (safetensors.SafetensorError, OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{path} is truncated, damaged or not a {kind} file ({error}). Copy it again from "
            "where it was written."
        ) from None
    return tree


def _differences(saved: Any, given: Any, name: str) -> list[str]:
    if isinstance(saved, dict) and isinstance(given, dict):
        return [
            line
            for key in saved | given
            for line in _differences(saved.get(key), given.get(key), f"{name}.{key}".lstrip("."))
        ]
    if json.dumps(saved).replace(" ", "") == json.dumps(given).replace(" ", ""):
        return []
    return [f"{name} is {saved} in the file, but {given} here"]


def require_same(path: Path, saved: Any, given: Any, remedy: str) -> None:
    if found := _differences(saved, json.loads(json.dumps(given)), ""):
        raise InputError(f"{path} does not fit: {'; '.join(found)}. {remedy}")
