"""Image and video files, their metadata, and folders and pipes of them. No module imports torch."""
