"""Files: images, depth maps, videos and models. Nothing here is public API."""
