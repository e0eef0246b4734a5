"""The tensor contract: checks, masks, precision, layout and sizes, and conversion of NumPy and PIL images."""
