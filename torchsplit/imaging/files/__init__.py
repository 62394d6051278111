"""Reading and writing pictures and tables."""

from torchsplit.imaging.files.images import image_files, read_image, write_image

__all__ = ["image_files", "read_image", "write_image"]
