"""From the caller's arguments to clean problems, and from their results to a `Solution`. `pipeline.run` is the way."""
