# The full posterior over populations, with the exact sampler for the latents.
model: mixdpfa
options:
  inference: mcmc
  n_samples: 4000
  mcmc: {chains: 4, latents: polya-gamma}
