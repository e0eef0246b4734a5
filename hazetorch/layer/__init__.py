"""`Dehazer`, the estimates that restore an image, and the context of a call."""
