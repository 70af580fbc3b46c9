simulation: {sizes: [20, 20, 20], bins: 250, trials: 4}
models: 10  # the paper has 35
