"""What the commands do. They import it only when they run, so that `--help` and a usage error are quick."""
