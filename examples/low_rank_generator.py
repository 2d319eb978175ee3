"""Train a generator on scikit-learn's 8 x 8 digits with `LowRankOTLoss` at its defaults, on any device and backend.

With no GPU, TRITON_INTERPRET=1 and `--backend triton` run the GPU's kernels in Triton's interpreter, very slowly.
"""

import argparse
from pathlib import Path

import torch
from generators import Generator, save_digits
from scores import frechet_distance
from sklearn.datasets import load_digits
from torch import Tensor
from tqdm import trange

from torch_lot import LowRankOTLoss


def compare_with_cpu(value: Tensor, fake: Tensor, real: Tensor) -> None:
    on_cpu = fake.detach().cpu().requires_grad_()
    (wanted := LowRankOTLoss()(on_cpu, real.cpu())).backward()
    error = (fake.grad.cpu() - on_cpu.grad).norm() / on_cpu.grad.norm()
    print(f"loss {value:.5f}, and on the CPU {wanted:.5f}; the gradients differ by {error:.5f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--backend", default="auto", choices=["auto", "triton", "keops", "native", "torch"])
    parser.add_argument("--batch", type=int, default=512)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--check", action="store_true", help="compare each step's loss and gradient with the CPU's")
    parser.add_argument("--out", type=Path, default=Path("out/low_rank_generator.png"))
    args = parser.parse_args()
    torch.manual_seed(args.seed)

    images = torch.tensor(load_digits().data / 16, dtype=torch.float32, device=args.device)
    training, held_out = images[torch.randperm(len(images))].split([1297, 500])
    generator, one_class = Generator(training, 1).to(args.device), torch.zeros(1, dtype=torch.long, device=args.device)
    optimiser, loss = torch.optim.Adam(generator.parameters(), betas=(0.8, 0.99)), LowRankOTLoss(backend=args.backend)

    def score() -> float:
        with torch.no_grad():
            return frechet_distance(generator(one_class.expand(len(held_out))).cpu(), held_out.cpu())

    before = score()
    for step in trange(args.steps, leave=False):
        optimiser.param_groups[0]["lr"] = 3e-3 * (1 - step / args.steps)
        fake = generator(one_class.expand(args.batch))
        real = training[torch.randint(len(training), (args.batch,), device=args.device)]
        fake.retain_grad()
        optimiser.zero_grad()
        (value := loss(fake, real)).backward()
        optimiser.step()
        if args.check:
            compare_with_cpu(value, fake, real)
    print(f"Fréchet distance to held-out digits: {before:.3f} before training, and {score():.3f} after")
    save_digits({"real": training, "generated": generator(one_class.expand(48))}, args.out)
    print(f"Saved {args.out}")


if __name__ == "__main__":
    main()
