// Lists a stream's sources for a frame, the tracks first, finds a slot for a newborn, and picks the plan of the
// launches. `Decisions.fill_in` is the reference.
#include "core.h"
#include "table.h"

INLINE int archiving_of(GLOBAL const Held *one) {
    if (one->is_archived && one->is_undelayed) return FADE;
    if (one->reviews >= MOST_REVIEWS) return LEAVE;
    return one->is_archived ? GO_ON : BEGIN;
}

// A talker who sits in silence is far likelier to be passed by than to speak just then.
INLINE int is_hidden(const Tracks *tracks, int own) {
    if (!tracks->held[own].id || !stands(tracks, own) || tracks->held[own].silent_s <= ACTIVE_S) return 0;
    EACH_ENTRY(slot, tracks)
        if (tracks->held[slot].passes && apart(tracks, own, slot) < 2.0f * SAME_PLACE) return 1;
    return 0;
}

INLINE int is_due_for_review(const Tracks *tracks, int slot) {
    GLOBAL const Held *one = tracks->held + slot;
    return one->reviews < MOST_REVIEWS && one->archive_llr >= FIRST_REVIEW * (1 << one->reviews) &&
           stands(tracks, slot);
}

// The array has been corrected, so any source may be a ghost until it is heard again.
INLINE void put_on_probation(GLOBAL Held *one) {
    one->probation = 1;
    forget_archive(one);
}

// One over a source's distance.
INLINE float nearness_of(GLOBAL const Move *move, int source) {
    for (int at = 0; at < move->known; at++)
        if (move->sources[at] == source) return move->nearnesses[at];
    return move->usual_nearness;
}

// The array has moved. The stages carry the sources along, and the rest of what is known of them is carried here.
INLINE void follow_the_array(GLOBAL Step *step, const Tracks *tracks, GLOBAL Seat *seats, GLOBAL const Move *move) {
    step->turn = move->turn;
    for (GLOBAL Seat *seat = seats; seat < seats + tracks->table->seat_count; seat++) {
        seat->point = unit(moved(apply(move->turn, seat->point), move->shift, -nearness_of(move, seat->source)));
        seat->velocity = apply(move->turn, seat->velocity);
        seat->covariance = sandwich(move->turn, seat->covariance);
    }
    for (int entry = 0; entry < tracks->table->entries; entry++) {
        GLOBAL Held *one = tracks->held + tracks->table->slots[entry];
        step->shifts[entry] = scaled(move->shift, nearness_of(move, one->source));
        one->lately = difference(apply(move->turn, one->lately), step->shifts[entry]);
    }
}

// `tick` is the frame's number within the chunk.
KERNEL void begin_frame(IN(Sizes) sizes, IN(Region) region, IN(FrameParameters) parameters, IN(int) tick, IN(Move) move,
                   IN(float) quiet_counts, IN(Source) sources, OUT(Table) table, OUT(Held) held, OUT(Seat) seats,
                   OUT(Step) step, OUT(int) plan_rows) {
    if (THREAD != 0) return;
    *plan_rows = 0;
    if (*tick >= parameters->frames) return;
    Tracks tracks = {table, held, sources, region};
    step->corrected = parameters->corrected && !*tick;
    EACH_ENTRY(slot, &tracks) if (step->corrected) put_on_probation(held + slot);

    step->frame = table->frame;
    table->frame = table->frame + 1 < 2 * sizes->frame_cycle ? table->frame + 1 : sizes->frame_cycle;
    step->first_sample = parameters->first_sample + *tick * sizes->hop * sizes->audio_snapshots;
    step->are_shorts = parameters->are_shorts;
    step->live_channels = parameters->live_channels;
    step->most_quiet_count = quiet_counts[SMALLER(step->frame, sizes->quiet_frames - 1)];
    step->error_share = parameters->error_share;
    step->known = table->entries;
    step->tracks = 0;
    step->reviewed = NOBODY;
    for (int entry = 0; entry < table->entries; entry++) {
        int slot = step->slots[entry] = table->slots[entry];
        step->tracks += held[slot].id != 0;
        step->archiving[entry] = archiving_of(held + slot);
        step->hidden[entry] = is_hidden(&tracks, slot);
        if (step->reviewed == NOBODY && is_due_for_review(&tracks, slot)) step->reviewed = entry;
    }

    int newborn = 0;
    while (entry_of(&tracks, newborn) != NOBODY) newborn++;
    Held blank = {0};
    held[newborn] = blank;
    step->slots[table->entries] = newborn;
    step->archiving[table->entries] = BEGIN;
    *plan_rows = 1 + table->entries;
    if (sizes->posed) follow_the_array(step, &tracks, seats, move);
}
