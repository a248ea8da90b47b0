"""The paper's evaluation, for any codecs: quality and accuracy against bits per pixel."""
