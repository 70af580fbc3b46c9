simulation: {units: 7, sessions: 8, spikes: 60, samples: 32, channels: 8, amplitude: 4.0, seed: 0}
clipped: {spikes: 300, first: 10, last: 16}
