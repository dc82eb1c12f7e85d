"""A red disc among others that pass over it, in frames of 32 × 32 pixels.

The task is that of Haarnoja et al., "Backprop KF" (2016). A frame spans -1 to 1 on each axis.
"""

from collections.abc import Callable

import torch
from torch import Tensor

SIZE, DISTRACTORS = 32, 16
PIXEL = 2 / SIZE


def centres(count: int, device: torch.device | str) -> Tensor:
    """Return the positions ``(count, count, 2)`` of the cells of a frame."""
    axis = (torch.arange(count, device=device) + 0.5) * 2 / count - 1
    return torch.stack(torch.meshgrid(axis, axis, indexing="xy"), -1)


def film(steps: int, batch: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Return frames ``(T, B, 3, 32, 32)``, and the red disc's positions ``(T, B, 2)``."""
    device, discs = generator.device, 1 + DISTRACTORS

    def draw(law: Callable[..., Tensor], size: int) -> Tensor:
        return law(discs, batch, size, generator=generator, device=device)

    position, velocity, tracks = 0.35 * draw(torch.randn, 2), 0.08 * draw(torch.randn, 2), []
    for _ in range(steps):  # a spring towards the centre, drag, and random kicks
        tracks.append(position)
        drag = 0.5 * velocity * velocity.abs()
        velocity = velocity - 0.05 * position - drag + 0.025 * draw(torch.randn, 2)
        position = position + velocity
    colours, radii = draw(torch.rand, 3), (1.5 + 2 * draw(torch.rand, 1)) * PIXEL
    colours[0], radii[0] = torch.eye(3, device=device)[0], 2.5 * PIXEL
    paths, axis = torch.stack(tracks, 1), centres(SIZE, device)[0, :, 0]
    frames = paths.new_zeros(steps, batch, 3, SIZE, SIZE)
    for path, colour, radius in zip(paths, colours, radii, strict=True):
        across, down = (path[..., None] - axis).square().unbind(2)
        distance = (across[..., None, :] + down[..., None]).sqrt()
        cover = ((radius[..., None] - distance) / PIXEL + 0.5).clamp(0, 1)
        frames.lerp_(colour[..., None, None], cover[:, :, None])
    return frames, paths[0]
