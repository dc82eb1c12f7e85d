"""Train a deep Markov model or a variational RNN on Bach's chorales, through the filter.

``docs/experiments.md`` says where the recording comes from. Bounds are in nats a step.
"""

import argparse
import time
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import TensorDataset

import torchflow

from .common import seeded, textbook
from .learning import music
from .learning.training import train, training_options

WINDOW = 24  # steps of a piece in a training sequence; the shortest piece has 25
STRIDE = 7  # steps between the starts of two of them; odd, so that they start on any beat
SEMITONES = 3  # by which pretraining moves a piece, at most


def build(
    kind: str, proposal: str, states: int, width: int, count: int, **options: Any
) -> torchflow.ParticleFilter:
    """Return a filter of ``count`` particles for a "dmm" or a "vrnn", with the named proposal."""
    model: Any = (music.variational_rnn if kind == "vrnn" else music.deep_markov_model)(
        states, width
    )
    q = music.NoiseProposal(model.transition) if kind == "vrnn" else music.Correction(states, width)
    proposals = {
        "learned": torchflow.LearnedProposal(q),
        "shared": torchflow.SharedFlowProposal(),
        "bootstrap": torchflow.BootstrapProposal(),
    }
    return textbook(model, proposals[proposal], count, **options)


def filtered(
    pf: nn.Module, keys: Tensor, recurrent: bool, generator: torch.Generator, dropout: float = 0.0
) -> Any:
    """Filter ``keys (T, B, 88)``.

    A ``recurrent`` model also gets the keys of the step before, less a share ``dropout`` of them.
    """
    if not recurrent:
        return pf(keys, generator=generator)
    y = torch.cat([torch.full_like(keys[:1], torch.nan), keys])
    kept = torch.empty_like(y).bernoulli_(1 - dropout, generator=generator) / (1 - dropout)
    return pf(y, torch.cat([y[:1], y[:-1]]).nan_to_num(0) * kept, generator)


def windows(pieces: list[Tensor]) -> Tensor:
    """Return overlapping stretches ``(WINDOW, 88)`` of the pieces."""
    return torch.cat([piece.unfold(0, WINDOW, STRIDE).mT for piece in pieces])


def transposed(keys: Tensor, most: int, generator: torch.Generator) -> Tensor:
    """Return ``keys (T, B, 88)``, with each sequence moved by up to ``most`` semitones."""
    shifts = torch.randint(
        -most, most + 1, (keys.shape[1], 1), generator=generator, device=keys.device
    )
    places = (torch.arange(music.KEYS, device=keys.device) + shifts) % music.KEYS
    return keys.gather(2, places.expand_as(keys))


@torch.no_grad()
def bound(pf: torchflow.ParticleFilter, pieces: list[Tensor], count: int) -> float:
    """Return the log-likelihood of whole pieces per step, as ``count`` particles estimate it."""
    judge = textbook(pf.model, pf.proposal, count, ess_threshold=0.5, alarms=False)
    recurrent, like = isinstance(pf.model.transition, music.VariationalRNN), pf.model.like
    pieces, size, total = sorted(pieces, key=len), max(1, 2000 // count), 0.0
    generator = seeded(0, like.device)
    for start in range(0, len(pieces), size):
        keys = pad_sequence(pieces[start : start + size], padding_value=torch.nan).to(like)
        total += float(filtered(judge, keys, recurrent, generator).log_likelihood.sum())
    return total / sum(map(len, pieces))


def main(argv: list[str] | None = None) -> dict[int, float]:
    """Train, and return the bound for each number of particles."""
    parser = training_options(__doc__, "chorales", epochs=250)
    parser.add_argument("data", type=Path, help="chorales.json")
    parser.add_argument("--model", choices=("dmm", "vrnn"), default="dmm")
    parser.add_argument("--proposal", choices=("learned", "shared", "bootstrap"), default="learned")
    parser.add_argument("--states", type=int, default=32)
    parser.add_argument("--width", type=int, default=128)
    parser.add_argument("--particles", type=int, default=8)
    parser.add_argument("--batch", type=int, default=16)
    parser.add_argument("--rate", type=float, default=4e-3)
    parser.add_argument("--decay", type=float, default=0.1, help="of the weights, as in AdamW")
    parser.add_argument(
        "--dropout", type=float, default=0.0, help="of the keys that a vrnn recalls"
    )
    parser.add_argument("--ess-threshold", type=float, default=1.0)
    parser.add_argument("--gradient", default="detach", help="the filter's resampling_gradient")
    parser.add_argument("--pretrain", type=int, default=0, help="epochs on transposed pieces")
    parser.add_argument("--score", choices=("valid", "test"), default="valid", help="which pieces")
    parser.add_argument("--bounds", type=int, nargs="+", default=[1, 4, 1000], help="particles")
    parser.add_argument("--threads", type=int, default=1, help="torch's CPU threads")
    a: argparse.Namespace = parser.parse_args(argv)
    torch.set_num_threads(a.threads)
    torch.set_flush_denormal(True)  # tiny weights make such gradients, which are slow
    torch.manual_seed(a.seed)
    pieces = music.read_chorales(a.data)
    options = {"ess_threshold": a.ess_threshold, "resampling_gradient": a.gradient}
    pf = build(a.model, a.proposal, a.states, a.width, a.particles, **options)

    def loss_of(module: nn.Module, batch: Any, generator: torch.Generator, most: int = 0) -> Any:
        keys = transposed(batch[0].to(pf.model.like).transpose(0, 1), most, generator)
        result = filtered(module, keys, a.model == "vrnn", generator, a.dropout)
        return result, None, -result.log_likelihood.mean() / WINDOW

    data, began = TensorDataset(windows(pieces["train"])), time.perf_counter()
    fit = partial(train, pf, data, batch_size=a.batch, betas=(0.9, 0.99), weight_decay=a.decay)
    if a.pretrain:
        first = argparse.Namespace(**vars(a) | {"epochs": a.pretrain, "out": a.out / "transposed"})
        fit(partial(loss_of, most=SEMITONES), first, rate=a.rate)
    fit(loss_of, a, rate=a.rate / 3 if a.pretrain else a.rate)
    print(f"Trained for {time.perf_counter() - began:.0f} s")
    bounds = {}
    for count in a.bounds:
        bounds[count] = bound(pf, pieces[a.score], count)
        print(f"{a.score}, {count} particle(s): {bounds[count]:.3f}", flush=True)
    return bounds


if __name__ == "__main__":
    main()
