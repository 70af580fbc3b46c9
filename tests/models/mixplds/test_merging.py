import torch

from torchclust import priors
from torchclust.models.mixplds._variational import merging


def scores_of(truth, sources):
    """Each group's latents follow one population, whose neurons they predict better by 20 nats."""
    return 20.0 * (truth[:, None] == torch.tensor(sources)).double()


def test_a_piece_of_a_population_is_joined_despite_a_slight_preference_for_its_own():
    truth = torch.arange(12) // 6
    labels = torch.tensor([0, 0, 0, 0, 2, 2, 1, 1, 1, 1, 1, 1])
    scores = scores_of(truth, [0, 1, 0]) + 0.3 * torch.nn.functional.one_hot(labels)
    joined, gain = merging.dissolved(labels, scores, priors.MFM())
    assert torch.equal(joined, truth) and gain > 0


def test_the_members_of_a_needless_group_can_go_different_ways():
    truth = torch.arange(12) // 6
    labels = torch.tensor([0, 0, 0, 0, 0, 2, 2, 1, 1, 1, 1, 1])
    assert torch.equal(merging.dissolved(labels, scores_of(truth, [0, 1, 0]), priors.MFM())[0], truth)


def test_a_small_group_with_its_own_activity_is_needed():
    truth = torch.tensor([0] * 10 + [1] * 2)
    assert merging.dissolved(truth, scores_of(truth, [0, 1]), priors.MFM())[1] < -20


def test_the_phases_of_one_oscillation_are_related():
    time = torch.arange(600.0).double()[:, None]
    assert merging.related_pairs([(0.1 * time).sin(), (0.37 * time).sin(), (0.1 * time).cos()], False) == [(0, 2)]
