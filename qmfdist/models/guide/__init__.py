"""Fits the encoder's guide, `qmfdist.codecs.qmf.guide`, to real models. Encoding needs none of this."""
