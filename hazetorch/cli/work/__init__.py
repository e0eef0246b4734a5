"""The commands' implementations. They are imported late, so that `--help` and usage errors are fast."""
