"""Train the digits generator on several processes, with the loss of their pooled batches.

    torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/generate_distributed.py

Run plainly, it starts that command itself. Each process holds different digits, so no single one could
learn them all. Sinkhorn cannot be pooled: with `--loss sinkhorn` each process uses its own batch alone.
"""

import argparse
import os
import socket
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import ot
import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.distributed.run import main as torchrun
from tqdm import trange

from torch_lot import LowRankOTLoss, RunningOTLoss, SinkhornLoss

LATENT, BATCH_PER_PROCESS, HELD_OUT = 10, 256, 500


def launch() -> None:
    with socket.create_server(("127.0.0.1", 0)) as server:
        free_port = server.getsockname()[1]
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    torchrun(["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={free_port}", *sys.argv])


def report(samples: Tensor, training: Tensor, held_out: Tensor, out: Path) -> None:
    for name, images in {"generated": samples, "real training": training[:HELD_OUT]}.items():
        distance = ot.emd2([], [], torch.cdist(images, held_out).square().double().numpy())
        print(f"Exact W2^2 from {name} digits to held-out ones: {distance:.2f}")
    figure, axes = plt.subplots(4, 12, figsize=(7, 2.4), layout="constrained")
    for axis, image in zip(axes.flat, samples, strict=False):
        axis.imshow(image.reshape(8, 8), cmap="gray_r")
        axis.axis("off")
    out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(out)
    print(f"Saved {out}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cpu", help="cpu, or cuda for one GPU a process")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--loss", choices=["lowrank", "running", "sinkhorn"], default="lowrank")
    parser.add_argument("--steps", type=int, default=120)
    parser.add_argument("--out", type=Path, default=Path("out/generate_distributed.png"))
    args = parser.parse_args()
    if "RANK" not in os.environ:
        return launch()
    device = torch.device("cpu" if args.device == "cpu" else f"cuda:{os.environ['LOCAL_RANK']}")
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("gloo" if device.type == "cpu" else "nccl")
    rank, processes = dist.get_rank(), dist.get_world_size()

    torch.manual_seed(args.seed)
    digits, labels = (torch.tensor(array) for array in load_digits(return_X_y=True))
    held_out, training = torch.randperm(len(digits)).tensor_split([HELD_OUT])
    images = digits.float() / 16
    mine = images[training[labels[training].argsort()].tensor_split(processes)[rank]].to(device)
    layers = nn.Linear(LATENT, 256), nn.ReLU(), nn.Linear(256, 64), nn.Sigmoid()
    generator = nn.parallel.DistributedDataParallel(nn.Sequential(*layers).to(device))
    optimiser = torch.optim.Adam(generator.parameters(), lr=1e-2)
    loss = {
        "lowrank": LowRankOTLoss(48, process_group=dist.group.WORLD),
        "running": RunningOTLoss(process_group=dist.group.WORLD),
        "sinkhorn": SinkhornLoss(),
    }[args.loss]

    torch.manual_seed(args.seed + 1 + rank)
    for step in trange(args.steps, disable=rank > 0):
        optimiser.param_groups[0]["lr"] = 1e-2 * (1 - step / args.steps)
        optimiser.zero_grad()
        fake = generator(torch.randn(BATCH_PER_PROCESS, LATENT, device=device))
        loss(fake, mine[torch.randperm(len(mine))[:BATCH_PER_PROCESS]]).backward()
        optimiser.step()
    if rank == 0:
        samples = generator.module(torch.randn(HELD_OUT, LATENT, device=device)).detach().cpu()
        report(samples, images[training], images[held_out], args.out)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
