"""How a kernel's faults reach the user, with no wait for the device.

The kernels count each kind of fault. Every call copies the counts to the host without waiting, and warns of any that
have arrived. So a warning comes a call or two after its fault, or else as the program ends.
"""

import atexit
from functools import cache

import torch

from torch_lot.solution import ConvergenceWarning, warn

# The places of the counts. Each of the first two has a count for a, and then one for b.
NEGATIVE_WEIGHT, NO_WEIGHT, UNCONVERGED, STALLED, UNRESOLVED, BROKEN_TEAM = 0, 2, 4, 5, 6, 7
_FAULTS = (
    *((f"gave NaN: {name} must be non-negative, got a negative weight", RuntimeWarning) for name in "ab"),
    *((f"gave NaN: {name} must have a positive weight, got all zeros", RuntimeWarning) for name in "ab"),
    ("did not converge in max_iter iterations. Raise max_iter, tol or epsilon", ConvergenceWarning),
    ("stopped before it met its tolerance, since no step gained anything. Try a larger tol", ConvergenceWarning),
    (
        "cannot resolve this problem in torch.float64: some costs are too large beside the differences that decide the "
        "plan. Bring outliers and class coordinates nearer",
        ConvergenceWarning,
    ),
    ("gave NaN: the programs of a kernel did not run at once. TORCH_LOT_TRITON=0 avoids the kernels", RuntimeWarning),
)


class Status:
    def __init__(self, solver: str, device: torch.device) -> None:
        self.solver, self.seen = solver, [0] * len(_FAULTS)
        with torch.inference_mode(False):
            self.counts = torch.zeros(len(_FAULTS), dtype=torch.int32, device=device)
            # A team of one never reads its counter of meetings, but needs a pointer of that type.
            self.unused = torch.zeros(1, dtype=torch.int64, device=device)
            self.mirror = torch.zeros(len(_FAULTS), dtype=torch.int32, device="cpu", pin_memory=device.type == "cuda")
        if device.type == "cuda":
            atexit.register(self.wait)

    def post(self) -> None:
        """After a call's launches."""
        self.mirror.copy_(self.counts, non_blocking=True)
        self._read()

    def wait(self) -> None:
        torch.cuda.synchronize(self.counts.device)
        self._read()

    def _read(self) -> None:
        for fault, count in enumerate(self.mirror.tolist()):
            if (new := count - self.seen[fault]) > 0:
                self.seen[fault], (message, category) = count, _FAULTS[fault]
                warn(
                    f"{self.solver} {message}. That was on {self.counts.device}, in {new} recent problem(s).", category
                )


status_of = cache(Status)
