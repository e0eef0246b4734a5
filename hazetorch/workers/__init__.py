"""Child processes, their messages, and signals."""
