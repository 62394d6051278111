"""Projection along any rays of the plane that cross every line of an image, and its adjoint.

Images are `(planes, lines, length)`, with one zero before each line and two after it. A ray crosses
line `i` at `starts + i slopes`, counted from that first zero. The caller weights it by its length.
"""

import numpy as np

from torchsplit.kernels.jit import Array, helper, kernel
from torchsplit.kernels.lanes import LANES, at_least, at_most, floor, load, store
from torchsplit.kernels.team import Team, share, threaded

BUNDLE = 512  # rays that go through the lines together, and stay in the cache
_STRIDE = 4


@helper
def _cross(
    places: Array, weights: Array, starts: Array, slopes: Array, line: int, length: int
) -> None:
    """Find where a bundle crosses a line. A ray that misses it falls on the zeros."""
    for r in range(0, len(starts), LANES):
        position = at_most(at_least(load(starts, r) + line * load(slopes, r), 0), length - 2)
        store(places, r, floor(position))
        store(weights, r, position - floor(position))


@threaded
def _project(
    part: int, parts: int, starts: Array, slopes: Array, images: Array, out: Array, scratch: Array
) -> None:
    (planes, lines, length), places, weights = images.shape, scratch[part, 0], scratch[part, 1]
    for bundle in share(-(-len(starts) // BUNDLE), part, parts):
        rays = slice(bundle * BUNDLE, (bundle + 1) * BUNDLE)
        for line in range(lines):
            _cross(places, weights, starts[rays], slopes[rays], line, length)
            for plane in range(planes):
                pixels, sums = images[plane, line], out[plane, rays]
                for r in range(len(sums)):
                    near, far = pixels[np.uint32(places[r])], pixels[np.uint32(places[r] + 1)]
                    sums[r] += near + weights[r] * (far - near)


@kernel
def project(
    team: Team, starts: Array, slopes: Array, images: Array, out: Array, scratch: Array
) -> None:
    """Add the sums along the rays to `out`. The scratch space is `(threads, 2, BUNDLE)`."""
    _project(team, (starts, slopes, images, out, scratch))


@threaded
def _back_project(
    part: int, parts: int, starts: Array, slopes: Array, data: Array, out: Array, scratch: Array
) -> None:
    (planes, lines, length), places, weights = out.shape, scratch[part, 0], scratch[part, 1]
    for first in range(0, len(starts), BUNDLE):
        rays = slice(first, first + BUNDLE)
        for line in share(lines, part, parts):
            _cross(places, weights, starts[rays], slopes[rays], line, length)
            for plane in range(planes):
                pixels, values = out[plane, line], data[plane, rays]
                # Neighbouring rays meet the same pixel, and would wait for each other's sums.
                for offset in range(_STRIDE):
                    for r in range(np.uintp(offset), np.uintp(len(values)), np.uintp(_STRIDE)):
                        place, far = np.uint32(places[r]), weights[r] * values[r]
                        pixels[place] += values[r] - far
                        pixels[place + np.uint32(1)] += far


@kernel
def back_project(
    team: Team, starts: Array, slopes: Array, data: Array, out: Array, scratch: Array
) -> None:
    """Add the adjoint to `out`."""
    _back_project(team, (starts, slopes, data, out, scratch))
