"""Finding the optimum: caps, iteration, linear algebra and certificates."""
