simulation: {sizes: [10, 10, 10], bins: 1000, trials: 1, baseline: 0.0, seed: 0}
n_samples: 1000
priors: [mfm, dp]
