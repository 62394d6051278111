"""How far an iterate has moved, in one pass and with no temporary."""

from torchsplit.kernels.jit import Array, kernel
from torchsplit.kernels.lanes import LANES, load, total, zeros
from torchsplit.kernels.team import Team, share, threaded

RUN = 2**12  # entries that are summed at once, whatever the number of threads


@threaded
def _sums(part: int, parts: int, before: Array, after: Array, out: Array) -> None:
    _, B, runs = out.shape
    for index in share(B * runs, part, parts):
        b, run = divmod(index, runs)
        old, new = before[b, run * RUN : (run + 1) * RUN], after[b, run * RUN : (run + 1) * RUN]
        moved = size = zeros(out)
        for j in range(0, len(new), LANES):
            change = load(new, j) - load(old, j)
            moved += change * change
            size += load(new, j) * load(new, j)
        out[0, b, run], out[1, b, run] = total(moved), total(size)


@kernel
def sums(team: Team, before: Array, after: Array, out: Array) -> None:
    """Set `out`, `(2, B, runs)`, to the sums of `(after − before)²` and of `after²` by runs."""
    _sums(team, (before, after, out))
