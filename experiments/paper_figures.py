"""Every figure of the paper."""

from tqdm import tqdm

from .common import Experiment, options
from .replication import frames, paths, sweeps

FIGURES = (
    paths.exact_flow,
    paths.approximate_flow,
    paths.states_and_weights,
    paths.resample_move,
    sweeps.sweeps,
    frames.terrain,
    frames.resampling,
    frames.single_frames,
)


def main(argv: list[str] | None = None) -> None:
    experiment = Experiment("figures", options(__doc__).parse_args(argv))
    for draw in tqdm(FIGURES, leave=False):
        experiment.picture(draw.__name__.replace("_", "-"), draw(experiment))


if __name__ == "__main__":
    main()
