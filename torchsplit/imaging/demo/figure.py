"""The demo's figure."""

import io

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from torch import Tensor

from torchsplit.imaging.measurement import Measurement
from torchsplit.imaging.metrics import psnr
from torchsplit.imaging.models import TotalVariation
from torchsplit.layers.base import Layer

_BLOCKS = {"box": "#8c8c8c", "data": "#0072b2", "TV": "#d55e00"}
_CURVES = {
    "trained": ("trained", "#d55e00"),
    "untrained": ("default steps", "#009e73"),
    "best_constant": ("best constant", "#0072b2"),
    "plain": ("γ = μ = 1, full", "#8c8c8c"),
}


def draw(
    model: TotalVariation,
    measurement: Measurement,
    clean: Tensor,
    curves: dict[str, list[float]],
    converged: float,
    generator: torch.Generator,
) -> bytes:
    """Show one run of the trained layers on the first picture, and return it as a PNG."""
    layers = [layer for layer in model.net.layers if isinstance(layer, Layer)]
    masks = layers[0].sweep.sample(len(_BLOCKS), len(layers), generator=generator)
    problem = model.problem(measurement)
    state, steps = layers[0].init_state(problem, measurement.start), []
    for layer, active in zip(layers, masks, strict=True):
        state = layer(problem, state, active)
        steps.append(state.steps)

    figure = Figure(figsize=(11, 6.6), layout=ConstrainedLayoutEngine(h_pad=0.08))
    top, bottom = figure.subfigures(2, height_ratios=[3, 2.2], squeeze=False)[:, 0]
    pictures = {
        "Camera shake": measurement.start,
        f"{len(layers)} trained random layers": layers[-1].solution(problem, state),
    }
    axes, truth = top.subplots(1, 3), measurement.crop(clean)
    for axis, (title, x) in zip(axes, pictures.items(), strict=False):
        x = measurement.crop(x)
        _show(axis, x, f"{title}, {psnr(x, truth)[0]:.1f} dB")
    _show(axes[2], truth, "Truth")
    assert measurement.operator is not None
    _show(
        axes[0].inset_axes((0.01, 0.01, 0.2, 0.2)),
        measurement.operator.held("kernel")[None],
        "",
        None,
    )

    quality, sizes, relaxations, activations = bottom.subplots(1, 4, width_ratios=[1.5, 1, 1, 1])
    for name, (label, colour) in _CURVES.items():
        quality.semilogx(range(1, len(curves[name]) + 1), curves[name], color=colour, label=label)
    quality.axhline(converged, color="black", linewidth=0.8, linestyle=":", label="converged")
    quality.set(title="Mean PSNR, dB", xlabel="iteration")
    quality.legend(fontsize=8, frameon=False, loc="lower right")

    depths = range(1, len(layers) + 1)
    for j, (name, colour) in enumerate(_BLOCKS.items()):
        sizes.semilogy(
            depths, [s["step_size"][j, 0] for s in steps], ".-", color=colour, label=name
        )
        drawn = masks[:, j].nonzero()[:, 0] + 1
        activations.scatter(drawn, [j] * len(drawn), marker="s", s=110, color=colour)
    sizes.set(title="Learned steps γ", xlabel="layer")
    sizes.legend(fontsize=8, frameon=False)
    relaxations.plot(depths, [s["relaxation"][0, 0] for s in steps], ".-", color="black")
    relaxations.set(title="Learned relaxations λ", xlabel="layer", ylim=(0, 2))
    activations.set(
        title="Active blocks", xlabel="layer", xlim=(0.3, len(layers) + 0.7), ylim=(2.7, -0.7)
    )
    activations.set_yticks(range(len(_BLOCKS)), list(_BLOCKS))
    for axis in (quality, sizes, relaxations, activations):
        if axis is not quality:
            axis.set_xticks(depths[1::2])
        axis.spines[["top", "right"]].set_visible(False)

    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=100)
    return file.getvalue()


def _show(axis: Axes, x: Tensor, title: str, white: float | None = 1.0) -> None:
    axis.imshow(x[0, 0].numpy(force=True), cmap="gray", vmin=0, vmax=white)
    axis.set_title(title, fontsize=11, pad=4)
    axis.set_axis_off()
