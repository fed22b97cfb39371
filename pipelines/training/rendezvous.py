"""How torch's workers find each other. Its default store listens on every interface, without a token."""

import uuid
from pathlib import Path
from typing import Any
from unittest.mock import patch

import ray
import torch
from ray.train.torch.config import TorchConfig, _setup_torch_process_group, _TorchBackend

from ..cluster import is_embedded


def torch_config() -> TorchConfig:
    """The workers of an embedded Ray share a disk, so they meet in a file."""
    kind = _FileConfig if is_embedded() else TorchConfig
    return kind(None if torch.distributed.is_nccl_available() else "gloo", timeout_s=600)


class _FileBackend(_TorchBackend):
    def on_start(self, worker_group: Any, backend_config: Any) -> None:
        context = ray.get_runtime_context()
        file = Path(context.get_temp_dir(), context.get_session_name(), f"torch-{uuid.uuid4().hex}")  # new on a restart

        def meet(**options: Any) -> None:
            options["init_method"] = f"file://{file}"
            _setup_torch_process_group(**options)

        with patch("ray.train.torch.config._setup_torch_process_group", meet):  # Ray offers only "env" and "tcp"
            super().on_start(worker_group, backend_config)


class _FileConfig(TorchConfig):
    @property
    def backend_cls(self) -> type[_TorchBackend]:
        return _FileBackend
