"""Draws the README's picture: `general` on five tasks, with photographs that it has never seen."""

import torch
from matplotlib.figure import Figure

from experiments.publish import DOCS
from torchsplit.imaging import load_pretrained, tasks
from torchsplit.imaging.files.photographs import photograph
from torchsplit.imaging.metrics import psnr

SIDE = 192
# The task, the photograph, and the corner of its crop.
CASES = {
    "Camera noise": (tasks.Denoising(0.15, camera=True), "astronaut.png", (30, 130)),
    "Camera shake": (tasks.Deblurring(0.01, kernel_size=19), "chelsea.png", (60, 130)),
    "Enlarging × 3": (
        tasks.SuperResolution(0.002, factor=3, bicubic=True),
        "coffee.png",
        (150, 270),
    ),
    "70 % missing": (tasks.Inpainting(missing=0.7), "astronaut.png", (300, 110)),
    "CT, 40 views": (tasks.Tomography(views=40), "camera.png", (70, 150)),
}


def main() -> None:
    model, figure = load_pretrained("general"), Figure((11, 4.95), layout="constrained")
    for column, (name, (task, file, (top, left))) in zip(
        figure.subplots(2, len(CASES)).T, CASES.items(), strict=True
    ):
        clean, generator = (
            photograph(file)[None, :, top : top + SIDE, left : left + SIDE],
            torch.manual_seed(1),
        )
        measurement = task.degrade(clean, generator)
        given = measurement.y if isinstance(task, tasks.Inpainting) else measurement.start
        for axis, title, x in zip(
            column, (name, "general"), (given, model.restore(measurement, generator)), strict=True
        ):
            x = measurement.crop(x).clamp(0, 1)
            axis.imshow(x[0].expand(3, -1, -1).permute(1, 2, 0))
            axis.set_title(
                f"{title}, {psnr(x, measurement.crop(clean)).item():.1f} dB", fontsize=11
            )
            axis.set_axis_off()
    figure.savefig(
        DOCS / "images" / "general.jpg", dpi=100, pil_kwargs={"quality": 93, "subsampling": 0}
    )


if __name__ == "__main__":
    main()
