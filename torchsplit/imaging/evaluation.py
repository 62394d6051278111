"""Scoring a model on clean pictures that a task degrades."""

import contextlib
import csv
import inspect
import io
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
import yaml
from torch import Tensor

from torchsplit._support.atomic import write_atomically
from torchsplit._support.part import require_choice
from torchsplit.imaging import tasks
from torchsplit.imaging.files.text import decoded
from torchsplit.imaging.metrics import psnr, ssim
from torchsplit.imaging.models import Model

TASKS: dict[str, type[tasks.Task]] = {
    "denoising": tasks.Denoising,
    "deblurring": tasks.Deblurring,
    "inpainting": tasks.Inpainting,
    "super-resolution": tasks.SuperResolution,
    "mri": tasks.MagneticResonance,
    "ct": tasks.Tomography,
}

_LEAST_SIDE = 11  # the window of SSIM


class Score(NamedTuple):
    name: str
    psnr: float
    ssim: float


@torch.no_grad()
def score(model: Model, task: tasks.Task, name: str, picture: Tensor, seed: int) -> Score:
    generator, clean = torch.Generator().manual_seed(seed), task.fit(picture)[None]
    if min(clean.shape[-2:]) < _LEAST_SIDE:
        raise ValueError(f"{name} is too small to score: SSIM needs {_LEAST_SIDE} pixels a side.")
    measurement = task.degrade(clean, generator)
    pair = [measurement.crop(x) for x in (model.restore(measurement, generator), clean)]
    return Score(name, float(psnr(*pair)), float(ssim(*pair)))


def write_scores(path: Path, scores: Iterable[Score]) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["file", "psnr", "ssim"])
    writer.writerows((_as_text(s.name), f"{s.psnr:.4f}", f"{s.ssim:.5f}") for s in scores)
    # The byte-order mark tells a spreadsheet that the names are in UTF-8.
    write_atomically(path, text.getvalue().encode("utf-8-sig", errors="replace"))


def _as_text(name: str) -> str:
    """Keep a spreadsheet from reading a name as a formula, a number or a date."""
    plain = name[0].isalnum() and Path(name).suffix[1:2].isalpha()
    return name if plain else f"'{name}"


def make_task(name: str, options: Mapping[str, Any]) -> tasks.Task:
    require_choice("task", name, tuple(TASKS))
    known = tuple(inspect.signature(TASKS[name]).parameters)
    for key in options:
        if key not in known:
            raise ValueError(f"The task {name} has no option {key!r}. It has {', '.join(known)}.")
    try:
        return TASKS[name](**options)
    except TypeError as error:
        raise ValueError(
            f"An option of the task {name} has the wrong type: {dict(options)}."
        ) from error


def task_in(config: Path) -> tuple[str, dict[str, Any]]:
    """Return the name and the options of the task in a training configuration."""
    names = {cls.__name__: name for name, cls in TASKS.items()}
    try:
        entry = yaml.safe_load(decoded(config.read_bytes()))["data"]["task"]
        name = names[entry["class_path"].rpartition(".")[2]]
    except (yaml.YAMLError, KeyError, TypeError) as error:
        raise ValueError(f"{config} has no data.task.class_path that names a task.") from error
    if unknown := sorted(set(entry) - {"class_path", "init_args"}):
        raise ValueError(f"{config} has the unknown key data.task.{unknown[0]}.")
    return name, dict(entry.get("init_args") or {})


def parse_option(text: str) -> tuple[str, Any]:
    """Read `KEY=VALUE`, where the value is written as in a configuration file."""
    key, equals, value = text.partition("=")
    with contextlib.suppress(yaml.YAMLError):
        if equals:
            return key, yaml.safe_load(value)
    raise ValueError(f"{text!r} is not of the form KEY=VALUE.")
