"""torch-kf's Kalman filter, on all of a linear problem's sequences as one batch."""

import torch
import torch_kf

from .protocol import load, serve

torch.set_num_threads(1)
p = {name: torch.as_tensor(value) for name, value in load().items()}
kf, batch = torch_kf.KalmanFilter(p["A"], p["H"], p["Q"], p["R"]), p["y"].shape[1]
start = p["m"][:, None].repeat(batch, 1, 1), p["P"].repeat(batch, 1, 1)


@torch.no_grad()
def run(*_: int) -> torch.Tensor:
    """Return the first sequence's means."""
    found = kf.filter(torch_kf.GaussianState(*start), p["y"][..., None], return_all=True)
    return found.mean[:, 0, :, 0]


serve(run)
