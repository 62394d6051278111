"""Nests of tensors and plain values in a safetensors file, which is read without pickle."""

import json
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchsplit._support.atomic import replacing


def save_tree(path: Path, key: str, tree: Any) -> None:
    """Write the tensors, and all the rest as JSON under `key`."""
    tensors: dict[str, Tensor] = {}
    names: dict[int, str] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, Tensor):
            name = names.setdefault(id(value), str(len(names)))
            if name not in tensors:
                real = torch.view_as_real(value.resolve_conj()) if value.is_complex() else value
                tensors[name] = real.detach().to(
                    "cpu", copy=True, memory_format=torch.contiguous_format
                )
            return {"tensor": name, "complex": value.is_complex()}
        if isinstance(value, dict):
            return {name: plain(item) for name, item in value.items()}
        return [plain(item) for item in value] if isinstance(value, (list, tuple, range)) else value

    metadata = {key: json.dumps(plain(tree))}
    with replacing(path) as partial:
        safetensors.torch.save_file(tensors, partial, metadata)


def load_tree(path: Path, key: str, device: torch.device) -> Any:
    """Invert `save_tree`. Every sequence comes back as a list."""
    with safetensors.safe_open(path, "pt") as file:

        def restored(value: dict[str, Any]) -> Any:
            if value.keys() != {"tensor", "complex"}:
                return value
            tensor = file.get_tensor(value["tensor"]).to(device, copy=True)
            return torch.view_as_complex(tensor) if value["complex"] else tensor

        return json.loads((file.metadata() or {})[key], object_hook=restored)
