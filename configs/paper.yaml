# The model of Wei, Stevenson and Wang (2022), but for its priors.
model: mixdpfa
options:
  latent_dim: 2
  n_shared: 0
  alpha: 1
  likelihood: poisson
  prior: {kind: mfm, components: 0.2}
