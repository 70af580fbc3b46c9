"""What surrounds the sampler: its start, its proposals and the reading of its samples."""
