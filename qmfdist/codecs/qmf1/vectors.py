"""The vectors of this encoder, whose bytes depend on whether the processor fuses multiply and add."""

from qmfdist.codecs.simd import vector_makers

load, splat, convert = vector_makers(fused=True)
