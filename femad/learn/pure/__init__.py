"""The pure program: the loss and a training run, as functions that JAX can transform."""
