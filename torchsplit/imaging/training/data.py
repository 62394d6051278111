"""Pictures that are cropped, augmented and degraded on the fly."""

import itertools
import random
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler
from torchvision.transforms.v2 import functional

from torchsplit._support.part import require_count
from torchsplit._support.precision import full_precision
from torchsplit.imaging.files.images import image_files, read_image
from torchsplit.imaging.files.photographs import TRAINING, photograph
from torchsplit.imaging.measurement import Measurement
from torchsplit.imaging.tasks import Task
from torchsplit.imaging.training.batches import Batch, noise_levels
from torchsplit.linops.gate import promoted


def seeded(*keys: object) -> torch.Generator:
    return torch.Generator().manual_seed(random.Random(repr(keys)).getrandbits(62))


class _Album:
    """Pictures in one piece of memory. A worker takes a file descriptor for each piece."""

    def __init__(self, pictures: Sequence[Tensor]) -> None:
        self._pixels = torch.cat([picture.flatten() for picture in pictures])
        self._shapes = [picture.shape for picture in pictures]
        self._ends = [0, *itertools.accumulate(picture.numel() for picture in pictures)]

    def __len__(self) -> int:
        return len(self._shapes)

    def __getitem__(self, j: int) -> Tensor:
        return self._pixels[self._ends[j] : self._ends[j + 1]].view(self._shapes[j])


class _Crops(Dataset[tuple[Tensor, int]]):
    """Each index names one crop for good, whichever rank, worker or resumed run asks for it."""

    def __init__(self, pictures: _Album, size: int, length: int, key: object) -> None:
        self.pictures, self.size, self.length, self.key = pictures, size, length, key

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        draw = random.Random(repr((self.key, index)))
        picture = self.pictures[draw.randrange(len(self.pictures))]
        top, left = (draw.randrange(n - self.size + 1) for n in picture.shape[-2:])
        crop = functional.crop(picture, top, left, self.size, self.size)
        for flip in (functional.horizontal_flip, functional.vertical_flip, _transpose):
            crop = flip(crop) if draw.random() < 0.5 else crop
        return crop, draw.getrandbits(62)


def _partner(path: Path, picture: Tensor, partners: dict[str, Path]) -> Tensor:
    if path.stem not in partners:
        raise ValueError(f"{path} has no degraded picture of the same name.")
    partner = read_image(partners[path.stem])
    if partner.shape[-2:] != picture.shape[-2:]:
        raise ValueError(f"{path} and {partners[path.stem]} differ in size.")
    return partner


def _transpose(image: Tensor) -> Tensor:
    return image.mT


class _FreshIndices(DistributedSampler[int]):
    """Gives every epoch and rank indices of its own."""

    def __init__(self, crops: _Crops, batch_size: int, trainer: lightning.Trainer | None) -> None:
        ranks, rank = (trainer.world_size, trainer.global_rank) if trainer else (1, 0)
        super().__init__(crops, ranks, rank, shuffle=False)
        self.trainer, self.length, self.per_step = trainer, len(crops), batch_size * ranks

    def __iter__(self) -> Iterator[int]:
        first = self.epoch * self.length
        if self.trainer:
            # A run may resume in the middle of an epoch, and asks before it calls `set_epoch`.
            progress: Any = self.trainer.fit_loop.epoch_loop.batch_progress
            first = progress.total.processed * self.per_step
        return (first + index for index in super().__iter__())


class PictureData(lightning.LightningDataModule):
    """Random crops of pictures, flipped and degraded afresh for every batch.

    Args:
        task: How to degrade them, unless `degraded` is given.
        folder: The pictures, which are held in memory. By default some that scikit-image bundles.
        degraded: A folder with a degraded picture of the same name and size for each in `folder`.
        crop: The side of a crop.
        batch_size: The number of crops in a batch, on each device.
        steps_per_epoch: The number of batches between two validations and checkpoints.
        validation: The share of the pictures that is held out, at least one.
        validation_crops: The number of fixed crops that are taken from those.
        colour: Whether to train in RGB. Otherwise colour pictures are made grey.
        workers: The number of loading processes.
        seed: Sets all crops, noise and activations.
    """

    def __init__(
        self,
        task: Task | None = None,
        folder: str | None = None,
        *,
        degraded: str | None = None,
        crop: int = 64,
        batch_size: int = 8,
        steps_per_epoch: int = 100,
        validation: float = 0.04,
        validation_crops: int = 32,
        colour: bool = False,
        workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        counts = {"crop": crop, "batch_size": batch_size, "steps_per_epoch": steps_per_epoch}
        for name, count in (*counts.items(), ("validation_crops", validation_crops)):
            require_count(name, count)
        if not 0 < validation < 1:
            raise ValueError(f"validation={validation} is outside (0, 1).")
        if (task is None) == (degraded is None) or (degraded and not folder):
            raise ValueError("Pass either a task, or both `folder` and `degraded` for pairs.")
        self.degraded = degraded
        self.task, self.folder, self.crop, self.batch_size = task, folder, crop, batch_size
        self.steps_per_epoch, self.validation = steps_per_epoch, validation
        self.validation_crops, self.colour = validation_crops, colour
        self.workers, self.seed = workers, seed
        self._albums: dict[str, _Album] = {}

    def setup(self, stage: str) -> None:
        if self._albums:
            return
        pictures = list(self._read())
        if len(pictures) < 2:
            raise ValueError(
                f"Training needs two pictures of at least {self.crop} × {self.crop} pixels, one to "
                f"validate on, and there are {len(pictures)}. Add pictures, or lower `crop`."
            )
        stride = max(round(1 / self.validation), 2)
        training = [picture for j, picture in enumerate(pictures) if j % stride]
        self._albums = {"training": _Album(training), "held out": _Album(pictures[::stride])}

    def _read(self) -> Iterator[Tensor]:
        """Yield each picture, with the channels of its partner after its own if it has one."""
        convert = functional.grayscale_to_rgb if self.colour else functional.rgb_to_grayscale
        if self.folder is None:
            yield from (convert(photograph(name)) for name in TRAINING)
            return
        partners = {path.stem: path for path in image_files(self.degraded)} if self.degraded else {}
        for path in image_files(self.folder):
            try:
                picture = convert(read_image(path))
                if self.degraded:
                    partner = convert(_partner(path, picture, partners))
                    picture = torch.cat([picture, partner])
            except (OSError, ValueError) as error:
                warnings.warn(f"{error} It is skipped.", stacklevel=1)
                continue
            if min(picture.shape[-2:]) >= self.crop:
                yield picture
            else:
                warnings.warn(f"{path} is smaller than a crop. It is skipped.", stacklevel=1)

    def train_dataloader(self) -> DataLoader[tuple[Tensor, int]]:
        ranks = self.trainer.world_size if self.trainer else 1
        length = self.steps_per_epoch * self.batch_size * ranks
        crops = _Crops(self._albums["training"], self.crop, length, self.seed)
        sampler = _FreshIndices(crops, self.batch_size, self.trainer)
        return DataLoader(
            crops, batch_size=self.batch_size, sampler=sampler, num_workers=self.workers
        )

    def val_dataloader(self) -> DataLoader[tuple[Tensor, int]]:
        crops = _Crops(
            self._albums["held out"], self.crop, self.validation_crops, (self.seed, "held out")
        )
        return DataLoader(crops, batch_size=self.batch_size)

    test_dataloader = predict_dataloader = val_dataloader

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Batch:
        clean, keys = batch
        clean = promoted(clean)  # Noise and measurements are not simulated in half precision.
        generator = seeded(keys.tolist())
        with full_precision(clean):
            if self.task is None:
                clean, y = (half.contiguous() for half in clean.chunk(2, 1))
                return Batch(Measurement.of(y, noise_levels(y)), clean, generator)
            task, clean = self.task.draw(clean.contiguous(), generator)
            return Batch(task.degrade(clean, generator), clean, generator)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        clean, keys = batch
        return clean.to(device), keys  # The keys seed a generator on the host.
