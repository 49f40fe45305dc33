"""The image store: pulling, unpacking and building images, and the `base` image."""
