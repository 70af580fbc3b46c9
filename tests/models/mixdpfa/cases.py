"""Simulations whose answer is known. Each returns counts, and labels in which -1 marks an independent neuron."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from torchclust import MixDPFA, Recording


def fit(counts, **options):
    return MixDPFA(seed=0, **options).fit(Recording(counts, 0.05))


def groups(result):
    return np.where(result.independent_, -1, result.labels_)


def paths(rng, rows, bins, smoothness=(2, 12)):
    """Independent smooth paths of unit variance, each with a time scale of its own."""
    rough = [gaussian_filter1d(rng.normal(size=bins), rng.uniform(*smoothness)) for _ in range(rows)]
    return np.reshape([path / path.std() for path in rough], (rows, bins))


def loners(seed, kind, neurons=30, bins=1200):
    """Independent neurons that wander, fire in rare bursts, or share the frequency of their rhythm but nothing else."""
    rng = np.random.default_rng([seed, 1])
    if kind == "wandering":
        rates = np.exp(rng.normal(-0.7, 0.4, (neurons, 1)) + 0.6 * paths(rng, neurons, bins))
    elif kind == "bursting":
        onsets = (rng.random((neurons, bins)) < 0.006) * rng.lognormal(1, 0.5, (neurons, bins))
        rates = 0.03 + lfilter([1], [1, -0.8], onsets)
    else:
        phase = rng.uniform(0, 7, (neurons, 1)) + rng.normal(0.15, 0.06, (neurons, bins)).cumsum(1)
        rates = np.exp(1.5 * np.sin(phase) - 1)
    return rng.poisson(rates), np.full(neurons, -1)


def separate(seed, sizes, bins=1200, baseline=-0.5, sd=0.6, smoothness=(2, 12)):
    """Populations that each follow one path."""
    rng, labels = np.random.default_rng([seed, 2]), np.repeat(np.arange(len(sizes)), sizes)
    drive = sd * paths(rng, len(sizes), bins, smoothness)
    return rng.poisson(np.exp(rng.normal(baseline, 0.4, (len(labels), 1)) + drive[labels])), labels


def ring(seed, count=5, size=8, scatter=0.12, bins=1200, baseline=-0.3):
    """Graded populations: all follow two paths, each population at its own angle between them."""
    rng, labels = np.random.default_rng([seed, 3]), np.repeat(np.arange(count), size)
    angle = 2 * np.pi * labels / count + rng.normal(0, scatter, len(labels))
    loadings = np.column_stack([np.cos(angle), np.sin(angle)]) * rng.uniform(0.4, 0.8, (len(labels), 1))
    log_rates = rng.normal(baseline, 0.4, (len(labels), 1)) + loadings @ paths(rng, 2, bins, (2, 6))
    return rng.poisson(np.exp(log_rates)), labels


def assemblies(seed, members, neurons, bins=4000, chance=0.015, spikes=1.2):
    """Each list of members fires together within single bins. Also returns the (assemblies, bins) events."""
    rng, labels = np.random.default_rng([seed, 4]), np.full(neurons, -1)
    counts = rng.poisson(rng.lognormal(-2.6, 0.4, (neurons, 1)), (neurons, bins))
    events = rng.random((len(members), bins)) < chance
    for label, (rows, when) in enumerate(zip(members, events, strict=True)):
        counts[rows] += rng.poisson(spikes, (len(rows), bins)) * when
        labels[rows] = label
    return counts, labels, events


def sequence(seed, neurons=24, bins=2400):
    """Neurons that fire one after the other, in shuffled rows. Returns each one's place in place of a label."""
    rng = np.random.default_rng([seed, 5])
    onsets, place = rng.random(bins) < 0.012, rng.permutation(neurons)
    bumps = gaussian_filter1d(np.stack([np.roll(onsets, step) for step in place]).astype(float), 2.5)
    return rng.poisson(0.05 + 14 * bumps), place


def network(seed, clusters=15, background=60, trials=20, bins=100):
    """A spiking network in steps of 10 ms, as (trials, neurons, bins) counts in 50 ms.

    Each cluster is wired within itself, so that it switches on now and then, until adaptation ends that. All neurons
    have weak random inputs too, and share one inhibition.
    """
    rng = np.random.default_rng([seed, 6])
    labels = np.r_[np.repeat(np.arange(clusters), rng.integers(6, 21, clusters)), np.full(background, -1)]
    wired = (labels[:, None] == labels) & (labels >= 0) & (rng.random((len(labels),) * 2) < 0.8)
    np.fill_diagonal(wired, False)
    weights = 22 * wired / np.maximum(wired.sum(1, keepdims=True), 1) + rng.normal(-3 / len(labels), 0.1, wired.shape)
    threshold = rng.normal(3.4, 0.3, len(labels))
    recent, tired, spikes = np.zeros((trials, len(labels))), np.zeros((trials, len(labels))), []
    for _ in range(5 * bins + 100):
        spikes.append(rng.random(recent.shape) < 0.5 / (1 + np.exp(threshold + 12 * tired - recent @ weights.T)))
        recent += (spikes[-1] - recent) / 3
        tired += (spikes[-1] - tired) / 40
    return np.reshape(spikes[100:], (bins, 5, trials, -1)).sum(1).transpose(1, 2, 0), labels


def side_by_side(*cases):
    """Independent simulations as one recording."""
    labels, first = [], 0
    for _, own in cases:
        labels.append(np.where(own >= 0, own + first, -1))
        first += own.max() + 1
    return np.concatenate([counts for counts, _ in cases]), np.concatenate(labels)


def stated_and_right_pairs(result, truth):
    """Each pair's probability of sharing a population, and whether it does."""
    pairs = np.triu_indices(len(truth), 1)
    return result.similarity_[pairs], ((truth[:, None] == truth) & (truth >= 0))[pairs]


def stated_and_right(result, truth):
    """Each placed neuron's probability, and whether its population is mostly of its own true one."""
    placed = ~result.independent_
    names = np.array([np.bincount(truth[result.labels_ == k] + 1).argmax() - 1 for k in range(result.n_clusters_)])
    return result.membership_[np.arange(len(truth)), result.labels_][placed], (names[result.labels_] == truth)[placed]
