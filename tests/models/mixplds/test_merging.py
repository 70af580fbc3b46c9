import torch

from torchclust import priors
from torchclust.models.mixplds._variational import merging


def scores_of(truth, sources):
    """Each group's latents follow one population, whose neurons they predict better by 20 nats."""
    return 20.0 * (truth[:, None] == torch.tensor(sources)).double()


def test_the_pieces_of_a_population_are_joined_despite_a_slight_preference_for_their_own():
    truth = torch.arange(12) // 6
    labels = torch.tensor([0, 0, 0, 0, 2, 3, 1, 1, 1, 1, 1, 1])
    scores = scores_of(truth, [0, 1, 0, 0]) + 0.3 * torch.nn.functional.one_hot(labels)
    assert torch.equal(merging.merged(labels, scores, priors.MFM()), truth)


def test_the_members_of_a_needless_group_can_go_different_ways():
    truth = torch.arange(12) // 6
    labels = torch.tensor([0, 0, 0, 0, 0, 2, 2, 1, 1, 1, 1, 1])
    assert torch.equal(merging.merged(labels, scores_of(truth, [0, 1, 0]), priors.MFM()), truth)


def test_a_small_group_with_its_own_activity_is_kept():
    truth = torch.tensor([0] * 10 + [1] * 2)
    assert torch.equal(merging.merged(truth, scores_of(truth, [0, 1]), priors.MFM()), truth)
