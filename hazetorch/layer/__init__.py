"""`Dehazer`, the estimates that restore an image, and the context of a call.

`base` checks an image and asks a method for a `haze`, which restores it. `coarse` and `coarse_haze` do both
from a thumbnail, so they also take `tiles` and YCbCr. `tunable` stores the `options`. `context` carries what
one call is given, such as the `temporal` averages of a video, and `calls` runs a layer with one.
"""
