"""Fast optimisers of the guides: coordinate ascent, dual inference, partition search and encoders."""
