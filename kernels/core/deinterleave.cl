// A frame's audio, a channel a row, so that a GPU's threads read neighbouring samples in `spectra`. A group turns one
// square tile, through local memory. A CPU has no need of this: its vecs span channels.
#include "core.h"

KERNEL void deinterleave(IN(Sizes) sizes, IN(Step) step, IN(float) audio, OUT(float) channel_rows) {
#if LANES == 1
    SHARED float tile[AUDIO_TILE * (AUDIO_TILE + 1)];
    int channels = sizes->inputs, across = (channels + AUDIO_TILE - 1) / AUDIO_TILE;
    int first_sample = GROUP / across * AUDIO_TILE, first_channel = GROUP % across * AUDIO_TILE;
    EACH(index, AUDIO_TILE * AUDIO_TILE) {
        int down = index / AUDIO_TILE, along = index % AUDIO_TILE;
        int sample = first_sample + down, channel = first_channel + along;
        size_t at = (size_t)(step->first_sample + sample) * channels + channel;
        if (sample < sizes->span && channel < channels)
            tile[down * (AUDIO_TILE + 1) + along] = step->are_shorts ? load_shorts((GLOBAL const ushort *)audio + at) : audio[at];
    }
    BARRIER;
    EACH(index, AUDIO_TILE * AUDIO_TILE) {
        int along = index / AUDIO_TILE, down = index % AUDIO_TILE;
        int sample = first_sample + down, channel = first_channel + along;
        if (sample < sizes->span && channel < channels)
            channel_rows[(size_t)channel * sizes->span + sample] = tile[down * (AUDIO_TILE + 1) + along];
    }
#endif
}
