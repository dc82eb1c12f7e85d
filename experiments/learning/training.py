"""A training loop to copy: ``DataLoader`` in; TensorBoard, atomic checkpoints and resume out."""

import argparse
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, DistributedSampler
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

import torchflow
from torchflow import FilterResult

FORMAT = 1
_LOGGED_EVERY = 25  # steps. A network's alarms cost as much as a gradient.

# (filter, batch, generator) -> a result with a mean, the true leading states or None, and the loss
Loss = Callable[[nn.Module, Any, torch.Generator], tuple[Any, Tensor | None, Tensor]]


def training_options(description: str | None, name: str, epochs: int) -> argparse.ArgumentParser:
    """Return a parser with the options of every training script."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--out", type=Path, default=Path("results", name), help="resumed if it exists"
    )
    parser.add_argument("--epochs", type=int, default=epochs)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-compile", action="store_true")
    return parser


def save_checkpoint(path: Path, epoch: int, **parts: Any) -> None:
    """Write the parts' state dicts, so that a kill at any moment leaves a whole checkpoint."""
    states = {name: part.state_dict() for name, part in parts.items()}
    with path.with_suffix(".partial").open("wb") as file:
        torch.save({"format": FORMAT, "epoch": epoch, **states}, file)
        file.flush()
        os.fsync(file.fileno())
    path.with_suffix(".partial").replace(path)


def load_checkpoint(path: Path, **parts: Any) -> int:
    """Restore the parts, and return the number of epochs done: 0 if there is no checkpoint."""
    if not path.exists():
        return 0
    stored = torch.load(path, map_location="cpu", weights_only=True)
    if stored["format"] != FORMAT:
        raise SystemExit(f"{path} has format {stored['format']}; this script reads {FORMAT}.")
    for name, part in parts.items():
        part.load_state_dict(stored[name])
    return stored["epoch"]


def train(
    pf: nn.Module,
    data: Dataset,
    loss_of: Loss,
    arguments: argparse.Namespace,
    batch_size: int,
    rate: float,
    collate: Callable[..., Any] | None = None,
    betas: tuple[float, float] = (0.8, 0.9),
    weight_decay: float = 0.0,
    validate: Callable[[], dict[str, float]] | None = None,
) -> None:
    """Fit a filter, or a network around one, with Adam: on one process or under ``torchrun``.

    What ``validate`` returns is written to TensorBoard after every fifth epoch.
    """
    device, rank, ranks = torch.device(arguments.device), 0, 1
    if dist.is_torchelastic_launched():
        if device.type == "cuda":
            torch.cuda.set_device(device := torch.device("cuda", int(os.environ["LOCAL_RANK"])))
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
        rank, ranks = dist.get_rank(), dist.get_world_size()
    pf.to(device)
    for part in pf.modules():
        if isinstance(part, torchflow.Filter):
            part.compile("eager" if arguments.no_compile else None)
    trained = [p for p in pf.parameters() if p.requires_grad]
    optimiser = torch.optim.AdamW(trained, rate, betas, weight_decay=weight_decay)
    checkpoint = arguments.out / "checkpoint.pt"
    first = load_checkpoint(checkpoint, filter=pf, optimiser=optimiser)
    module = nn.parallel.DistributedDataParallel(pf) if ranks > 1 else pf
    sampler: DistributedSampler = DistributedSampler(data, ranks, rank, seed=arguments.seed)
    loader = DataLoader(data, max(1, batch_size // ranks), sampler=sampler, collate_fn=collate)
    writer = SummaryWriter(arguments.out, purge_step=first * len(loader)) if rank == 0 else None
    bar = trange(first, arguments.epochs, initial=first, total=arguments.epochs, disable=rank > 0)
    for epoch in bar:
        # Order, noise and rate depend on the epoch alone, so a resumed run repeats an unbroken one.
        sampler.set_epoch(epoch)
        generator = torchflow.rank_generator(arguments.seed * 10**6 + epoch, device)
        optimiser.param_groups[0]["lr"] = rate * (1 - epoch / arguments.epochs)
        for step, batch in enumerate(loader, epoch * len(loader)):
            result, truth, loss = loss_of(module, batch, generator)
            optimiser.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(pf.parameters(), 10.0, error_if_nonfinite=True)
            optimiser.step()
            if writer:
                writer.add_scalar("train/loss", loss.item(), step)
                if isinstance(result, FilterResult) and step % _LOGGED_EVERY == 0:
                    torchflow.TensorBoardMonitor(writer, prefix="train").log(result, step)
                if truth is not None:
                    writer.add_scalar("train/rmse", rmse(result.mean, truth), step)
        if writer:
            save_checkpoint(checkpoint, epoch + 1, filter=pf, optimiser=optimiser)
            for name, value in (validate() if validate and epoch % 5 == 4 else {}).items():
                writer.add_scalar(f"validation/{name}", value, step)
            bar.set_postfix(loss=loss.item())
    if writer:
        writer.close()
    if ranks > 1:
        module = pf  # were its wrapper the group's last owner, freeing that could hang
        dist.destroy_process_group()


def rmse(mean: Tensor, truth: Tensor) -> float:
    """Return the root mean squared distance from the leading components; NaN truth is skipped."""
    offsets = mean.detach()[..., : truth.shape[-1]] - truth.to(mean.device)
    return float(offsets.square().sum(-1).nanmean().sqrt())


def read_columns(path: Path, *names: str) -> Tensor:
    """Return columns of a plain CSV file, with NaN where a cell is empty."""
    header, *rows = path.read_text(encoding="utf-8").splitlines()
    columns = [header.split(",").index(name) for name in names]
    return torch.from_numpy(np.genfromtxt(rows, delimiter=",", usecols=columns, ndmin=2))
