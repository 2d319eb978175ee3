"""Align two unpaired views that share no feature, carry labels across, and train an encoder with the loss.

By default the views are two halves of scikit-learn's digits: one as 8 x 8 pixels, and the other enlarged to 14 x 14,
transposed and inverted. Only the distances within each view are used.

With --pretrained, it finds by `align` which of two language models' vectors are of the same word.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from pretrained import WORD_MODELS, word_vectors
from sklearn.datasets import load_digits
from tables import Table, read_table
from torch import Tensor, nn
from torch.nn.functional import interpolate, one_hot
from tqdm import trange

from torch_lot import LowRankGWLoss, Solution, align


def packaged_views() -> list[Table]:
    digits = load_digits()
    first, second = (half.numpy() for half in torch.randperm(len(digits.data)).chunk(2))
    enlarged = interpolate(torch.tensor(digits.images[second])[:, None], size=14, mode="bicubic")
    views = digits.data[first], (16 - enlarged).mT.flatten(1).numpy()
    return [Table(view, list(map(str, digits.target[rows]))) for view, rows in zip(views, (first, second), strict=True)]


def of_unit_size(numbers: np.ndarray) -> Tensor:
    """Two views seldom have the same units, and the loss compares their distances as they are."""
    centred = numbers - numbers.mean(0)
    return torch.tensor(centred / np.sqrt(np.square(centred).sum(1).mean()), dtype=torch.float32)


def in_the_plane(points: Tensor) -> Tensor:
    """The first two principal directions."""
    axes = torch.linalg.eigh(points.T @ points)[1].flip(1)[:, :2]
    return nn.functional.pad(points @ axes, (0, 2 - axes.shape[1]))


def turned_onto(plane: Tensor, points: Tensor, solution: Solution) -> Tensor:
    """The points of y, seen from the side from which they lie nearest their partners in `plane` (Procrustes)."""
    centred = points - points.mean(0)
    left, _, right = torch.linalg.svd(centred.T @ (solution.plan.T @ plane), full_matrices=False)
    return centred @ left @ right


def train_encoder(x: Tensor, y: Tensor, solution: Solution, loss: LowRankGWLoss, steps: int) -> Tensor:
    """Codes in the plane for the rows of y, whose distances are to be those of their partners in x."""
    encoder = nn.Sequential(nn.Linear(y.shape[1], 128), nn.SiLU(), nn.Linear(128, 2)).to(y.device)
    optimiser, values = torch.optim.Adam(encoder.parameters(), lr=1e-2), []
    for _ in trange(steps, desc="encoder"):
        # Each solve starts from the last, and the first from the alignment of the views themselves.
        solution = loss.solve(x, encoder(y), init=solution)
        optimiser.zero_grad()
        solution.value.backward()
        optimiser.step()
        values.append(solution.value.item())
    print(f"The encoder's loss: {values[0]:.3f} before, {values[-1]:.3f} after")
    return encoder(y).detach()


def align_words(device: str, seed: int) -> None:
    """The second model's vectors are shuffled. The words only score."""
    words, (x, y) = word_vectors(1000)
    order = torch.randperm(len(y))
    found = align(x.to(device), y[order].to(device), seed=seed, progress=True)
    partners = order[found.partners.cpu()]
    right = (partners == torch.arange(len(words))).float().mean()
    print(
        f"{' and '.join(WORD_MODELS)}: {right:.1%} of {len(words)} partners are right, agreement {found.agreement:.2f}"
    )
    wrong = [place for place, partner in enumerate(partners.tolist()) if partner != place]
    for title, places in ("Some words", range(0, len(words), 100)), ("Some mistakes", wrong[:10]):
        print(f"{title}: " + ", ".join(f"{words[place]} -> {words[partners[place]]}" for place in places))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0)
    data = parser.add_mutually_exclusive_group()
    data.add_argument("--pretrained", action="store_true", help="download two models, and align their word vectors")
    data.add_argument("--data", type=Path, nargs=2, metavar=("X", "Y"), help="CSV or .npy, with a row for each point")
    parser.add_argument("--label-column", default="label", help="its classes are carried from X, and scored on Y")
    parser.add_argument("--rank", type=int, default=50)
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--out", type=Path, default=Path("out/align_spaces.png"))
    args = parser.parse_args()
    if min(args.rank, args.steps) < 1:
        parser.error(f"--rank and --steps must be at least 1, got {args.rank} and {args.steps}")
    torch.manual_seed(args.seed)
    if args.pretrained:
        return align_words(args.device, args.seed)

    tables = [read_table(path, args.label_column) for path in args.data] if args.data else packaged_views()
    x, y = (of_unit_size(table.numbers).to(args.device) for table in tables)
    loss = LowRankGWLoss(args.rank, debias=False, seed=args.seed)
    solution = loss.solve(x, y)
    print(f"{len(x)} points in {x.shape[1]}-D and {len(y)} in {y.shape[1]}-D: distortion {solution.transport_cost:.4f}")

    if tables[0].labels is None:
        title, classes = "component", solution.plan.q.argmax(1)
    else:
        names, codes = np.unique(tables[0].labels, return_inverse=True)
        title, classes = "label", torch.tensor(codes, device=args.device)
    carried = solution.plan.T.barycenter(one_hot(classes).float()).argmax(1)
    of_y, caption = carried, f"Colours are X's {title}s, carried to Y by the plan"
    if tables[0].labels is not None and tables[1].labels is not None:
        accuracy = np.mean(names[carried.cpu().numpy()] == tables[1].labels)
        print(f"Labels carried to Y: {100 * accuracy:.1f}% right")
        of_y = torch.tensor(np.searchsorted(names, tables[1].labels))
        caption = "Colours are each point's own label, which the alignment never sees"

    plane, codes = in_the_plane(x), train_encoder(x, y, solution, loss, args.steps)
    panels = {
        f"Y as given, {y.shape[1]}-D": (in_the_plane(y), of_y),
        f"X, {x.shape[1]}-D": (plane, classes),
        "Y, turned onto X by the plan": (turned_onto(plane, y, solution), of_y),
        "an encoder's codes for Y": (turned_onto(plane, codes, solution), of_y),
    }
    figure, axes = plt.subplots(1, len(panels), figsize=(12, 3.5), layout="constrained")
    for axis, (name, (points, colours)) in zip(axes, panels.items(), strict=True):
        axis.scatter(*points.cpu().T, c=colours.cpu() % 10, cmap="tab10", vmin=0, vmax=9, s=6)
        axis.set(title=name, xticks=[], yticks=[])
    figure.suptitle(caption)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out)
    print(f"Saved {args.out}")


if __name__ == "__main__":
    main()
