simulation: {per_type: 5, trials: 45, seed: 0}
onset: 0.5
repeats: 100
log_variances: [-11, -8, -5, -2]
