# The defaults of the main job. Any option of `torchclust fit` may stand here; later flags override it.
model: mixdpfa
seed: 0
options:
  n_clusters: null
  latent_dim: auto
  n_shared: auto
  likelihood: auto
  prior: mfm
