"""Version 1 of `qmf`, kept for the files, stores and fitted models that were made with it.

Nothing here may change: the decoder's pixels are fixed for ever, and a repair needs the encoder's bytes.
docs/qmf-format-1.md specifies the bitstream. The files are named as in `qmfdist.codecs.qmf`.
"""
