"""The benchmark problems."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import skimage.data
import torch
from torch import Tensor

import torchsplit as ts
from experiments.benchmarks.measuring import Method
from torchsplit.functions import L1, L21, Function, NonNegative, SquaredDistance
from torchsplit.imaging.files.photographs import photograph
from torchsplit.imaging.tasks.kernels import shake_kernel
from torchsplit.linops import Blur, ConeBeam, Gradient, Identity, LinearOperator, Matrix, Radon

SUBSETS = 30


def seeded(seed: int = 0) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def noise(like: Tensor, seed: int = 0) -> Tensor:
    return torch.randn(like.shape, generator=seeded(seed)).to(like)


@dataclass(eq=False)
class Case:
    """`½‖A x − y‖² + weight · regulariser(x)`, to be solved to a relative objective `gap`."""

    title: str
    y: Tensor
    operator: LinearOperator
    weight: float
    x0: Tensor
    gap: float
    reference_iterations: int

    def problem(self, *, blocks: bool = False, scale: float = 1.0) -> Function | ts.Problem:
        fit, weight = SquaredDistance(scale * self.y), scale * self.weight
        if isinstance(self.operator, Matrix):
            return fit @ self.operator + weight * L1()
        tv = weight * L21() @ Gradient()
        if isinstance(self.operator, (Radon, ConeBeam)):
            term = fit @ self.operator
            return (term.split(SUBSETS) if blocks else term) + tv + NonNegative()
        return (fit if isinstance(self.operator, Identity) else fit @ self.operator) + tv

    def objective(self, x: Tensor) -> float:
        x = x.reshape(self.x0.shape).to(self.x0)
        if isinstance(self.operator, (Radon, ConeBeam)):
            x = x.clamp(min=0)
        # Only the sums need double precision.
        penalty = (
            x.abs() if isinstance(self.operator, Matrix) else Gradient()(x).square().sum(1).sqrt()
        )
        misfit = (self.operator(x) - self.y).square()
        return float(
            misfit.sum(dtype=torch.float64) / 2 + self.weight * penalty.sum(dtype=torch.float64)
        )

    @functools.cached_property
    def optimum(self) -> float:
        """The value after a much longer run."""
        return self.objective(self.solver(blocks=True).run(self.reference_iterations))

    def reached(self, x: Tensor) -> bool:
        return self.objective(x) <= self.optimum * (1 + self.gap)

    def solver(
        self, *, blocks: bool = False, scale: float = 1.0, seed: int = 0, **options: object
    ) -> Method:
        """Call `solve` as a user would, from stating the problem to the result."""

        def run(n: int) -> Tensor:
            problem, x0 = self.problem(blocks=blocks, scale=scale), scale * self.x0
            settings = {"progress": False, "generator": seeded(seed)} | options
            return ts.solve(problem, x0, tol=0, max_iterations=n, **settings).solution / scale

        return Method(run)


@functools.cache
def denoising(device: torch.device) -> Case:
    clean = photograph("camera.png")[None].to(device)
    y = clean + 0.1 * noise(clean)
    return Case("TV denoising, 512²", y, Identity(), 0.08, y, 1e-4, 3000)


@functools.cache
def deblurring(device: torch.device) -> Case:
    clean, blur = (
        photograph("camera.png")[None].to(device),
        Blur(shake_kernel(19, seeded(1)).to(device)),
    )
    y = blur(clean) + 0.01 * noise(clean)
    return Case("TV deblurring, 512²", y, blur, 0.002, y, 1e-4, 3000)


def phantom(size: int, device: torch.device) -> Tensor:
    image = torch.from_numpy(skimage.data.shepp_logan_phantom()).float()[None, None]
    return torch.nn.functional.interpolate(image, size, mode="area").to(device)


def radon(size: int, views: int, device: torch.device) -> Radon:
    return Radon(size, torch.arange(views, device=device) * (math.pi / views))


@functools.cache
def tomography(device: torch.device) -> Case:
    clean, operator = phantom(256, device), radon(256, 180, device)
    y = operator(clean)
    y = y + 0.01 * y.mean() * noise(y)
    return Case("CT with TV, 256², 180 views", y, operator, 4.0, 0 * clean, 1e-2, 120 * SUBSETS)


@functools.cache
def lasso(device: torch.device) -> Case:
    """Every two columns have correlation 0.3, and one coefficient in a hundred is not zero."""
    generator = seeded()
    own, common = (torch.randn(2000, n, generator=generator) for n in (8000, 1))
    matrix = ((0.7**0.5 * own + 0.3**0.5 * common) / 2000**0.5).to(device)
    return _lasso("Lasso, dense, 2000 × 8000", Matrix(matrix), 8000, device, generator)


@functools.cache
def sparse_lasso(device: torch.device) -> Case:
    """Counts of words in documents: a few columns are long, and most are short."""
    rng, (m, n), entries = np.random.default_rng(0), (20_000, 50_000), 1_500_000
    frequency = 1 / (np.arange(n) + 50)
    places = rng.integers(m, size=entries), rng.choice(n, entries, p=frequency / frequency.sum())
    counts = scipy.sparse.csr_array((np.ones(entries, np.float32), places), (m, n))
    matrix = Matrix(counts.multiply(1 / np.sqrt(counts.sum(0) + 1)).astype(np.float32)).to(device)
    return _lasso("Lasso, sparse, 20,000 × 50,000", matrix, n, device, seeded())


def _lasso(title: str, A: Matrix, n: int, device: torch.device, generator: torch.Generator) -> Case:
    truth = torch.randn(1, n, generator=generator) * (torch.rand(n, generator=generator) < 0.01)
    y = A(truth.to(device))
    y = y + 0.01 * noise(y, 1)
    return Case(
        title, y, A, 0.05 * float(A.adjoint(y).abs().max()), 0 * truth.to(device), 1e-4, 600
    )
