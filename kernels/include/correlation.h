// From a cross-spectrum to its correlation, through the forward FFT of real_fft.h.

// Puts a bin where the forward FFT turns it into the even and the odd lags of the real inverse transform.
INLINE void place_bin(Transform fft, int transform, int bin, cvec cross) {
    SCRATCH Stored *values = fft.values + PLACE(transform * fft.points);
    cvec turn = twiddle(fft, bin), conjugate = conjugated(cross);
    int place = reverse_bits(bin, fft.bits), mirror = reverse_bits(fft.points - bin, fft.bits);
    put_at(values + PLACE(place), times(conjugate, complex_of(1.0f + turn.im, -turn.re)));
    if (bin) put_at(values + PLACE(mirror), times(cross, complex_of(1.0f - turn.im, -turn.re)));
}

INLINE vec correlation_at(Transform fft, int transform, int lag) {
    cvec both = get(fft, transform * fft.points + (lag >> 1 & (fft.points - 1)));
    return lag & 1 ? -0.5f * both.im : 0.5f * both.re;
}
