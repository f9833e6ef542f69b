"""Array types, linear algebra and the FFT."""
