// Takes a batch's samples of one microphone from the engine's ring, behind the end of what it has heard before.
#include "separation.h"
#include "samples.h"

KERNEL void collect(IN(Sizes) sizes, IN(Batch) batch, IN(int) columns, IN(float) input, OUT(float) history,
                    OUT(float) audio) {
    int mic = GROUP, overlap = (2 << sizes->bits) - sizes->hop, count = batch->frames * sizes->hops * sizes->hop;
    history += mic * overlap;
    audio += mic * sizes->row_samples;
    Samples samples =
        samples_at(input, batch->are_shorts, (size_t)batch->first_sample * sizes->channels + columns[mic]);
    int first = batch->is_fresh ? -sizes->reach_back : 0;
    // A sample of the history stays with one thread.
    for (int block = 0; count && block < overlap + count; block += count) {
        EACH(within_block, SMALLER(count, overlap + count - block)) {
            int index = block + within_block, row = index - overlap, is_there = first <= row && row < batch->samples;
            float value = is_there ? load_sample(samples, (size_t)row * sizes->channels) : 0.0f;
            value = VALID_OR_ZERO(value) * batch->signs[mic];
            audio[index] = value = row < 0 && !batch->is_fresh ? history[index] : value;
            if (block) history[index - count] = value;
        }
    }
}
