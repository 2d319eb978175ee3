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
NOT_A_NUMBER, INFEASIBLE = 8, 9
NOT_A_NUMBER_CAUSE = "found no matching, since a cost is NaN or -inf"
INFEASIBLE_CAUSE = "found no matching that avoids every forbidden pair"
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
    (NOT_A_NUMBER_CAUSE, RuntimeWarning),
    (INFEASIBLE_CAUSE, RuntimeWarning),
)
# After the counts, a kernel may write 1 + the number of a batch item that had each fault.
KINDS = len(_FAULTS)


class Status:
    def __init__(self, solver: str, device: torch.device) -> None:
        self.solver, self.seen = solver, [0] * KINDS
        with torch.inference_mode(False):
            self.counts = torch.zeros(2 * KINDS, dtype=torch.int32, device=device)
            # A team of one never reads its counter of meetings, but needs a pointer of that type.
            self.unused = torch.zeros(1, dtype=torch.int64, device=device)
            self.mirror = torch.zeros(2 * KINDS, dtype=torch.int32, device="cpu", pin_memory=device.type == "cuda")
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
        numbers = self.mirror.tolist()
        for fault, count in enumerate(numbers[:KINDS]):
            if (new := count - self.seen[fault]) > 0:
                self.seen[fault], (message, category) = count, _FAULTS[fault]
                item = f", among them batch item {numbers[KINDS + fault] - 1}" if numbers[KINDS + fault] else ""
                where = f"on {self.counts.device}, in {new} recent problem(s){item}"
                warn(f"{self.solver} {message}. That was {where}.", category)


status_of = cache(Status)
