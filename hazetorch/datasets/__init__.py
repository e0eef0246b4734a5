"""The one way from a file to a tensor; pairing, depth files, tables and label maps."""
