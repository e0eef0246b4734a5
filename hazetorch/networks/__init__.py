"""The networks of `Adaptive`: architectures, and in `pretrained` the list of weights."""
