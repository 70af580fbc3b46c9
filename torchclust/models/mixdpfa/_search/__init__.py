"""What decides the labels: where the search starts, its moves, and the score of a neuron."""
