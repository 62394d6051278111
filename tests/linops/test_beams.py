"""The beams, against exact integrals through an ellipse and an ellipsoid."""

import math

import pytest
import torch

from torchsplit.linops import ConeBeam, FanBeam, Radon

# Right, up and along the axis, in pixels from the middle.
MIDDLE, HALF_AXES = torch.tensor([5.0, -3.0, 2.0]), torch.tensor([17.0, 11.0, 8.0])
SOURCE, DETECTOR, SPACING = 90.0, 40.0, 1.3
GEOMETRY = {"source_distance": SOURCE, "detector_distance": DETECTOR, "detector_spacing": SPACING}


def centred(n):
    return torch.arange(n) - (n - 1) / 2


def body(shape):
    """The density `1 − r²`. With no jump at its edge, pixels hardly blur it."""
    grids, d = torch.meshgrid(*[centred(n) for n in shape], indexing="ij"), len(shape)
    points = torch.stack([grids[-1], -grids[-2], *grids[:-2]], -1)
    return (1 - ((points - MIDDLE[:d]) / HALF_AXES[:d]).square().sum(-1)).relu()[None, None]


def integrals(origin, direction):
    d = origin.shape[-1]
    p = (origin - MIDDLE[:d]) / HALF_AXES[:d]
    q = direction / direction.norm(dim=-1, keepdim=True) / HALF_AXES[:d]
    a, b, c = (q * q).sum(-1), (p * q).sum(-1), (p * p).sum(-1) - 1
    return 4 / 3 * (b * b - a * c).relu() ** 1.5 / a**2


def frame(angles):
    """The directions along the detector and along the central ray."""
    cos, sin = angles.cos()[:, None], angles.sin()[:, None]
    return torch.stack([cos, sin], -1), torch.stack([-sin, cos], -1)


def assert_near(found, expected, share):
    assert (found - expected).norm() < share * expected.norm()


def test_parallel_rays():
    angles = torch.rand(20) * math.pi
    (across, along), A = (
        frame(angles),
        Radon((40, 52), angles, detectors=50, detector_spacing=SPACING),
    )
    expected = integrals(SPACING * centred(50)[:, None] * across, along)
    assert_near(A(body((40, 52)))[0, 0], expected, 0.005)


def test_a_fan():
    angles = torch.rand(20) * 2 * math.pi
    (across, along), A = frame(angles), FanBeam((40, 52), angles, detectors=70, **GEOMETRY)
    rays = (SOURCE + DETECTOR) * along + SPACING * centred(70)[:, None] * across
    assert_near(A(body((40, 52)))[0, 0], integrals(-SOURCE * along, rays), 0.005)


def test_a_cone():
    angles = torch.rand(10) * 2 * math.pi
    A = ConeBeam((26, 40, 52), angles, detectors=(36, 70), **GEOMETRY)
    across, along = (torch.nn.functional.pad(t, (0, 1))[:, None] for t in frame(angles))
    rays = (SOURCE + DETECTOR) * along + SPACING * centred(70)[:, None] * across
    rays = rays + SPACING * centred(36)[:, None, None] * torch.tensor([0, 0, 1])
    assert_near(A(body((26, 40, 52)))[0, 0], integrals(-SOURCE * along, rays), 0.01)


@pytest.mark.parametrize(
    ("kind", "shape", "turn"),
    [(FanBeam, (40, 52), 1.0), (FanBeam, (40, 52), 0.65), (ConeBeam, (26, 40, 52), 1.0)],
)
def test_filtered_backprojection_inverts_a_whole_or_a_short_scan(kind, shape, turn):
    x, A = body(shape), kind(shape, torch.arange(180) * turn * math.pi / 90, **GEOMETRY)
    assert_near(A.filtered_backprojection(A(x)), x, 0.04)


def test_a_fan_tends_to_parallel_rays():
    x, angles = torch.rand(1, 1, 9, 12).double(), torch.rand(6).double() * 6
    fan = FanBeam((9, 12), angles, source_distance=1e7, detector_distance=0, detectors=16)
    torch.testing.assert_close(fan(x), Radon((9, 12), angles, detectors=16)(x), atol=1e-4, rtol=0)


def test_the_angles_and_the_centre_have_gradients():
    x, angles = torch.rand(1, 1, 6, 7).double(), (torch.rand(3).double() + 0.1).requires_grad_()
    centre = torch.tensor(4.3).double().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda a, c: FanBeam((6, 7), a, center=c, **GEOMETRY)(x), (angles, centre)
    )
