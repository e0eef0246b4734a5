"""Training `Adaptive` on synthetic haze. Run as a program, it pretrains the weights."""
