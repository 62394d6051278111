"""The Lightning module."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import lightning
import safetensors.torch
import torch
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor, nn
from torchvision.utils import make_grid

from torchsplit._support.atomic import write_atomically
from torchsplit._support.fusion import fusing
from torchsplit._support.positive import Positive
from torchsplit._support.tensors import squares
from torchsplit.imaging.files.images import write_image
from torchsplit.imaging.metrics import psnr, ssim
from torchsplit.imaging.models import Model
from torchsplit.imaging.models.files import FORMAT_VERSION, kind_of, load_weights, save_model
from torchsplit.imaging.models.plug_and_play.filter_prior import FilterPrior
from torchsplit.imaging.training.batches import Batch, Example, apply
from torchsplit.imaging.training.soap import Soap
from torchsplit.networks.participation import with_all_parameters
from torchsplit.networks.regulariser import FilterRegulariser

_WARM_UP = 0.03  # of all steps
_LOGGED_PICTURES = 8
_SSIM_WINDOW = 11
_CONTAINERS = nn.ParameterList, nn.ParameterDict, nn.Sequential, nn.ModuleList, nn.ModuleDict


class Restoration(lightning.LightningModule):
    """Trains any module, and logs PSNR and, for pictures, SSIM.

    | A batch | Calls | Its loss |
    | --- | --- | --- |
    | `(y, x)`, or `(y, mask, ..., x)` | `model(y, mask, ...)` | `loss(estimate, x)` |
    | A dictionary | `model(**batch)`, without `"target"` | `loss(estimate, batch["target"])` |
    | `y`, `(y,)`, or a dictionary without a target | The same | `loss(estimate, batch)` |

    If the trainer has a logger, each validation writes the weights into its folder: as
    `model.safetensors` for the models that `load_model` reads, and else as `weights.safetensors`.

    Args:
        model: The module.
        loss: By default the logarithm of each sample's squared error, which trains for PSNR.
        optimizer: Makes one from the parameters, in place of Adam and its schedule.
        learning_rate: The peak of Adam's rate, which warms up and then falls along a cosine.
        network_learning_rate: The same for the layers of `torch.nn`, and for your own matrices.
        precondition: Take SOAP's steps in place of Adam's, on the same schedule.
        loss_floor: What is added to each squared error before its logarithm is taken.
        compile: Fuse the layers' updates with `torch.compile` in training.
        half_weights: Round a network's weights to 16 bits in the model file.
        initial_weights: A model file or a `weights.safetensors` of this model, to start from.
    """

    def __init__(
        self,
        model: Model | nn.Module,  # In a config, a short class name is looked up among the first.
        *,
        loss: Callable[..., Tensor] | None = None,
        optimizer: Callable[[Iterable[Any]], torch.optim.Optimizer] | None = None,
        learning_rate: float = 0.05,
        network_learning_rate: float = 1.5e-3,
        precondition: bool = False,
        loss_floor: float = 2e-3,
        compile: bool = False,
        half_weights: bool = False,
        initial_weights: str | None = None,
    ) -> None:
        super().__init__()
        if initial_weights is not None:
            load_weights(model, initial_weights)
        self.model, self.fused, self.half_weights = model, compile, half_weights
        self.loss, self.make_optimizer, self.loss_floor = loss, optimizer, loss_floor
        self.learning_rate, self.network_learning_rate = learning_rate, network_learning_rate
        self.precondition = precondition

    def forward(self, batch: Any) -> Any:
        return apply(self.model, batch)

    def training_step(self, batch: Any, index: int) -> Tensor:
        with fusing(self.fused):
            estimate, target = _compared(self(batch), batch)
        loss, size = self._loss(estimate, target, batch), _size(estimate)
        scores = {"train/loss": loss}
        if _are_alike(estimate, target):
            scores = {"train/psnr": -10 * _errors(estimate, target).mean().log10()}
        self.log_dict(scores, prog_bar=True, batch_size=size)
        # A step may leave out parts of a model, and several processes need a gradient for each.
        return with_all_parameters([loss], [self.model])[0]

    def _loss(self, estimate: Any, target: Any, batch: Any) -> Tensor:
        if self.loss is not None:
            return self.loss(estimate, batch if target is None else target).mean()
        if not _are_alike(estimate, target):
            raise ValueError(
                "The default loss needs a ground truth of the estimate's shape, as the last item "
                'of the batch or its "target". Otherwise pass loss=.'
            )
        # The logarithm weighs noise levels as PSNR does. The floor keeps flat crops in check.
        return (_errors(estimate, target) + self.loss_floor).log().mean()

    def validation_step(self, batch: Any, index: int) -> None:
        estimate = self._score(batch, "val")
        if index == 0 and isinstance(batch, Batch) and (folder := self._folder()):
            rows = [batch.measurement.start, estimate, batch.clean]
            shown = [batch.measurement.crop(row[:_LOGGED_PICTURES]) for row in rows]
            grid = make_grid(torch.cat(shown), nrow=len(shown[0]))
            write_image(folder / "pictures" / f"step-{self.global_step:06}.png", grid)

    def test_step(self, batch: Any, index: int) -> None:
        self._score(batch, "test")

    def predict_step(self, batch: Any, index: int) -> Any:
        return self(batch)

    def _score(self, batch: Any, stage: str) -> Any:
        whole = self(batch)
        (estimate, target), scores = _compared(whole, batch), {}
        if not isinstance(batch, Batch):
            scores["loss"] = self._loss(estimate, target, batch)
        if _are_alike(estimate, target):
            pair = [x.abs() if x.is_complex() else x for x in (estimate, target)]
            is_picture = estimate.ndim == 4 and min(estimate.shape[2:]) >= _SSIM_WINDOW
            scores["psnr"] = (
                psnr(*pair).mean() if is_picture else -10 * _errors(*pair).log10().mean()
            )
            scores |= {"ssim": ssim(*pair).mean()} if is_picture else {}
        named = {f"{stage}/{name}": score for name, score in scores.items()}
        self.log_dict(named, prog_bar=True, sync_dist=True, batch_size=_size(estimate))
        return whole

    def on_validation_end(self) -> None:
        if self.trainer.state.fn != "fit" or not (folder := self._folder()):
            return
        if isinstance(self.model, Model) and kind_of(self.model):
            save_model(folder / "model.safetensors", self.model, half=self.half_weights)
            return
        state = self.model.state_dict().items()
        tensors = {k: v.cpu().contiguous().clone() for k, v in state if isinstance(v, Tensor)}
        write_atomically(folder / "weights.safetensors", safetensors.torch.save(tensors))

    on_train_end = on_validation_end

    def _folder(self) -> Path | None:
        logger, trainer = self.logger, self.trainer
        if logger is None or logger.log_dir is None or trainer.sanity_checking:
            return None
        return Path(logger.log_dir) if trainer.is_global_zero else None

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchsplit"] = {"version": FORMAT_VERSION}

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig | torch.optim.Optimizer:
        if self.make_optimizer is not None:
            return self.make_optimizer(list(self.parameters()))
        groups: dict[bool, list[Tensor]] = {False: [], True: []}
        owners = {id(p): module for module in self.modules() for p in module.parameters(False)}
        for parameter in self.parameters():
            groups[_is_of_a_network(parameter, owners[id(parameter)])].append(parameter)
        rates = {False: self.learning_rate, True: self.network_learning_rate}
        make = Soap if self.precondition else partial(torch.optim.Adam, foreach=True)
        optimizer = make(
            [{"params": group, "lr": rates[key]} for key, group in groups.items() if group],
            betas=(0.9, 0.99),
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


def _is_of_a_network(parameter: Tensor, owner: nn.Module) -> bool:
    """Tell weights from steps and other numbers of order one, which take a far larger rate."""
    if isinstance(owner, (Positive, FilterRegulariser, FilterPrior)) or kind_of(owner):
        return False
    of_torch = any(base.__module__.startswith("torch.nn.") for base in type(owner).__mro__[:-2])
    return parameter.ndim > 1 or (of_torch and not isinstance(owner, _CONTAINERS))


def _compared(estimate: Any, batch: Any) -> tuple[Any, Any]:
    if isinstance(batch, Batch):
        return batch.measurement.crop(estimate), batch.measurement.crop(batch.clean)
    return estimate, Example.of(batch).target


def _are_alike(estimate: Any, target: Any) -> bool:
    tensors = isinstance(estimate, Tensor) and isinstance(target, Tensor)
    return tensors and estimate.shape == target.shape


def _errors(estimate: Tensor, target: Tensor) -> Tensor:
    return squares(estimate - target).reshape(len(target), -1).mean(1)


def _size(estimate: Any) -> int:
    return len(estimate) if isinstance(estimate, Tensor) and estimate.ndim else 1
