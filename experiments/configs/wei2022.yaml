simulation: {sizes: [5, 5, 5, 5, 5, 5, 5, 5, 5, 5], bins: 1000, seed: 0}
model: {latent_dim: 2, n_shared: 0, likelihood: poisson, alpha: 1, seed: 0}
single_population_factors: 14
n_samples: 1000
bin_width: 0.04
