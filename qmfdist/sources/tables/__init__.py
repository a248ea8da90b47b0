"""Text files that speak of images: label tables, and maps from numbers to class names."""
