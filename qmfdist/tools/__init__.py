"""The commands that write one local file: a bitstream, a picture or a codec's model."""
