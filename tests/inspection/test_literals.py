"""Which of a model's literal tensors are kept on a GPU."""

import torch

from torchflow.inspection.literals import Literal


def test_a_literal_is_kept_only_for_a_card_that_is_named():
    def asked(device):
        return Literal.of(torch.tensor, ([1.0, 2.0],), {"device": device})

    assert asked("cuda:1").device == torch.device("cuda", 1)
    assert asked("cuda") is None  # the current card, which may be another at the next call
    assert asked("cpu") is None
