"""The Lightning module."""

import math
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor
from torchvision.utils import make_grid

from torchsplit._support.fusion import fusing
from torchsplit.imaging.files.images import write_image
from torchsplit.imaging.metrics import psnr, ssim
from torchsplit.imaging.models import Model
from torchsplit.imaging.models.files import FORMAT_VERSION, save_model
from torchsplit.imaging.training.data import Batch

_WARM_UP = 0.03  # of all steps
_LOGGED_PICTURES = 8


class Restoration(lightning.LightningModule):
    """Trains a model for PSNR, and logs PSNR and SSIM.

    If the trainer has a logger, each validation writes `model.safetensors` and a picture of the
    input, the output and the truth into its folder.

    Args:
        model: The model.
        learning_rate: The peak of Adam's rate, which warms up and then falls along a cosine.
        network_learning_rate: The same for the weights of a convolutional network in the model.
        loss_floor: What is added to each squared error before its logarithm is taken.
        compile: Fuse the layers' updates with `torch.compile` in training.
        half_weights: Round that network's weights to 16 bits in the model file.
    """

    def __init__(
        self,
        model: Model,
        *,
        learning_rate: float = 0.05,
        network_learning_rate: float = 1.5e-3,
        loss_floor: float = 2e-3,
        compile: bool = False,
        half_weights: bool = False,
    ) -> None:
        super().__init__()
        self.model, self.fused, self.half_weights = model, compile, half_weights
        self.loss_floor = loss_floor
        self.learning_rate, self.network_learning_rate = learning_rate, network_learning_rate

    def forward(self, batch: Batch) -> Tensor:
        return self.model.restore(batch.measurement, batch.generator)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        with fusing(self.fused):
            estimate = self(batch)
        errors = batch.measurement.crop(estimate - batch.clean).square().mean((1, 2, 3))
        # The logarithm weighs noise levels as PSNR does. The floor keeps flat crops in check.
        loss = (errors + self.loss_floor).log().mean()
        self.log("train/psnr", -10 * errors.mean().log10(), prog_bar=True, batch_size=len(errors))
        return loss

    def validation_step(self, batch: Batch, index: int) -> None:
        estimate = self._score(batch, "val")
        if index == 0 and (folder := self._folder()):
            rows = [batch.measurement.start, estimate, batch.clean]
            shown = [batch.measurement.crop(row[:_LOGGED_PICTURES]) for row in rows]
            grid = make_grid(torch.cat(shown), nrow=len(shown[0]))
            write_image(folder / "pictures" / f"step-{self.global_step:06}.png", grid)

    def test_step(self, batch: Batch, index: int) -> None:
        self._score(batch, "test")

    def predict_step(self, batch: Batch, index: int) -> Tensor:
        return self(batch)

    def _score(self, batch: Batch, stage: str) -> Tensor:
        estimate = self(batch)
        pair = [batch.measurement.crop(x) for x in (estimate, batch.clean)]
        scores = {f"{stage}/psnr": psnr(*pair).mean(), f"{stage}/ssim": ssim(*pair).mean()}
        self.log_dict(scores, prog_bar=True, sync_dist=True, batch_size=len(estimate))
        return estimate

    def on_validation_end(self) -> None:
        if self.trainer.state.fn == "fit" and (folder := self._folder()):
            save_model(folder / "model.safetensors", self.model, half=self.half_weights)

    on_train_end = on_validation_end

    def _folder(self) -> Path | None:
        logger, trainer = self.logger, self.trainer
        if logger is None or logger.log_dir is None or trainer.sanity_checking:
            return None
        return Path(logger.log_dir) if trainer.is_global_zero else None

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchsplit"] = {"version": FORMAT_VERSION}

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        groups: dict[bool, list[Tensor]] = {False: [], True: []}
        for name, parameter in self.named_parameters():
            groups[".network." in name].append(parameter)
        rates = {False: self.learning_rate, True: self.network_learning_rate}
        optimizer = torch.optim.Adam(
            [{"params": group, "lr": rates[key]} for key, group in groups.items() if group],
            betas=(0.9, 0.99),
            foreach=True,
        )
        total = self.trainer.estimated_stepping_batches

        def rate(step: int) -> float:
            rise = min((step + 1) / (_WARM_UP * total), 1) if 0 < total < math.inf else 1
            return rise * (1 + math.cos(math.pi * min(step / total, 1))) / 2

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, rate)
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }
