"""Non-Cartesian MRI, coil maps, undecimated wavelets and users' pieces."""

import contextlib
import math

import numpy as np
import pytest
import pywt
import torch

import torchsplit as ts
from tests.cases.operators import COMPLEX, noise
from tests.cases.problems import seeded
from torchsplit.functions import L1, SquaredDistance, SquaredL2
from torchsplit.linops import (
    MRI,
    NUFFT,
    FromCallable,
    Joined,
    Matrix,
    UndecimatedWavelet,
    coil_maps,
)


def radial(spokes, samples):
    radii, angles = (
        (torch.arange(samples) - samples // 2) * 2 / samples,
        torch.arange(spokes) * math.pi / spokes,
    )
    return math.pi * radii[:, None] * torch.stack([angles.sin(), angles.cos()], 1)[:, None]


def direct(size, trajectory):
    pixels = torch.cartesian_prod(*[torch.arange(n) - n // 2 for n in size]).double()
    return (-1j * (trajectory.double().flatten(0, -2) @ pixels.T)).exp() / math.prod(size) ** 0.5


def blob(*size):
    grid = torch.meshgrid([torch.linspace(-1, 1, n) for n in size], indexing="ij")
    return (-4 * sum((g - 0.1) ** 2 for g in grid)).exp()[None, None], grid


@pytest.mark.parametrize("size", [(32, 32), (17, 40), (301, 3), (900, 2), (6, 9, 8), (1, 5)])
@pytest.mark.parametrize("mode", [contextlib.nullcontext, ts.no_kernels])
@pytest.mark.parametrize(("dtype", "error"), [(torch.complex64, 4e-4), (COMPLEX, 1e-10)])
def test_the_nufft_is_the_direct_sum(size, mode, dtype, error):
    k = math.pi * (2 * torch.rand(200, len(size)) - 1)
    k[:2] = torch.tensor([[-3.1415926], [3.1415926]])
    x, y, matrix = noise(2, 1, *size, dtype=dtype), noise(2, 1, 200, dtype=dtype), direct(size, k)
    there, back = x.flatten(2).to(COMPLEX) @ matrix.T, y.to(COMPLEX) @ matrix.conj()
    with mode():
        A = NUFFT(size, k)
        found = A(x), A.adjoint(y).flatten(2), A.normal_product(x).flatten(2)
    for ours, exact in zip(found, (there, back, there @ matrix.conj()), strict=True):
        assert (ours - exact).norm() < error * exact.norm()


def test_density_compensation_inverts_a_radial_scan_and_leaves_a_grid_alone():
    x, _ = blob(32, 32)
    A = NUFFT((32, 32), radial(64, 64))
    assert (A.adjoint(A.density_compensation() * A(x)) - x).norm() < 0.08 * x.norm()
    grid = torch.cartesian_prod(*[torch.fft.fftfreq(n) * 2 * math.pi for n in (8, 10)])
    torch.testing.assert_close(
        NUFFT((8, 10), grid).density_compensation(), torch.ones(80), atol=1e-3, rtol=0
    )


@pytest.mark.parametrize("split_by", [None, "coils", "spokes"])
@pytest.mark.parametrize("flat", [False, True])
def test_a_radial_scan_is_solved_whole_and_in_pieces(split_by, flat):
    k, maps = radial(6, 10).double(), noise(1, 3, 6, 5, dtype=COMPLEX)
    k, weights = (
        (k.flatten(0, 1), torch.rand(60).double()) if flat else (k, torch.rand(10).double())
    )
    A = NUFFT((6, 5), k, maps, weights=weights, split_by=split_by)
    y, zero = noise(1, 3, *k.shape[:-1], dtype=COMPLEX), torch.zeros(1, 1, 6, 5, dtype=COMPLEX)
    rows = weights.expand(k.shape[:-1]).reshape(-1, 1) * direct((6, 5), k)
    matrix = (rows * maps[0].flatten(1)[:, None]).flatten(0, 1)
    exact = torch.linalg.solve(matrix.mH @ matrix + torch.eye(30), matrix.mH @ y.flatten())
    data = SquaredDistance(y) @ A
    result = ts.solve(
        (data.split(3) if split_by else data) + SquaredL2(), zero, tol=1e-7, generator=seeded()
    )
    torch.testing.assert_close(result.solution.flatten(), exact, atol=1e-5, rtol=0)
    assert result.certificate.holds


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: NUFFT((8, 8), 32 * torch.rand(9, 2)), "radians per pixel"),
        (lambda: NUFFT((8, 8), torch.rand(2, 9)), r"\(samples, 2\)"),
        (lambda: NUFFT(8, torch.rand(9, 2)), "height, width"),
        (lambda: NUFFT((8, 8), torch.rand(9, 2), torch.ones(4, 8, 8)), r"maps\[None\]"),
        (lambda: NUFFT((8, 8), torch.rand(9, 2))(torch.ones(1, 1, 8, 9)), "takes the shape"),
        (lambda: coil_maps(torch.ones(4, 8, 8) + 0j), r"kspace\[None\]"),
        (lambda: coil_maps(torch.eye(16)[None, None] + 0j), "centered"),
        (lambda: Joined([Matrix(torch.ones(2, 3))], torch.ones(1, 3), axis=0), "batch"),
    ],
)
def test_bad_input_names_its_cause(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


@pytest.mark.parametrize("size", [(40, 33), (16, 20, 17)])
@pytest.mark.parametrize("centered", [True, False])
def test_coil_maps_are_recovered_up_to_a_phase(size, centered):
    x, grid = blob(*size)
    x = x * (1 + torch.rand(x.shape)) * (x > 0.1)
    wires = 2.5 * torch.exp(2j * math.pi * torch.arange(4) / 4).reshape(4, *[1] * len(size))
    maps = (1 / (grid[0] + 1j * grid[-1] - wires))[None]
    maps, axes = maps / maps.norm(dim=1, keepdim=True), tuple(range(2, x.ndim))
    rows = torch.arange(size[-2])[:, None] - size[-2] // 2
    mask = (rows.abs() < 7) | (rows % 3 == 0)
    if not centered:
        x, maps, mask = (
            *[torch.fft.ifftshift(t, axes) for t in (x, maps)],
            torch.fft.ifftshift(mask, 0),
        )
    found = coil_maps(MRI(mask, maps, centered=centered, axes=axes)(x), centered=centered)
    assert (found.conj() * maps).sum(1, keepdim=True).abs()[x > 0].min() > 0.99


@pytest.mark.parametrize("name", ["haar", "db2", "sym4"])
def test_an_undecimated_wavelet_has_the_bands_of_pywavelets(name):
    x = noise(1, 1, 16, 20)
    coarse, *scales = pywt.swt2(x[0, 0].numpy(), name, 2, trim_approx=True, norm=True)
    expected = [coarse, *[band for h, v, d in scales for band in (v, h, d)]]
    np.testing.assert_allclose(UndecimatedWavelet(name)(x)[0, :, 0], expected, atol=1e-9)


@pytest.mark.parametrize("n", [2, 3])
def test_a_users_pieces_are_drawn_as_blocks(n):
    matrices, zero = [noise(rows, 5) for rows in (2, 4, 3)], torch.zeros(2, 5).double()
    A, y = Joined([FromCallable(lambda x, m=m: x @ m.T, (5,)) for m in matrices], zero), noise(2, 9)
    result = ts.solve(
        (SquaredDistance(y) @ A).split(n) + 0.3 * L1(), zero, tol=1e-7, generator=seeded()
    )
    whole = ts.solve(SquaredDistance(y) @ Matrix(torch.cat(matrices)) + 0.3 * L1(), zero, tol=1e-9)
    assert (result.certificate.layer, len(result.dual)) == ("SPDHG", n)
    torch.testing.assert_close(result.solution, whole.solution, atol=1e-5, rtol=0)
