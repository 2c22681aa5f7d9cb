// Lists a stream's sources for a frame, the tracks first, finds a slot for a newborn, and picks the plan of the launches.
// `Decisions.fill_in` is the reference.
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
    return one->reviews < MOST_REVIEWS && one->archive_llr >= FIRST_REVIEW * (1 << one->reviews) && stands(tracks, slot);
}

// The array has been corrected, so any source may be a ghost until it is heard again.
INLINE void put_on_probation(GLOBAL Held *one) {
    one->probation = 1;
    forget_archive(one);
}

KERNEL void enlist(IN(Region) region, IN(Cue) cue, IN(Source) sources, OUT(Table) table, OUT(Held) held, OUT(Step) step,
                   OUT(int) plan_rows) {
    if (THREAD != 0) return;
    *plan_rows = 0;
    if (!cue->place) return;
    Tracks tracks = {table, held, sources, region};
    EACH_ENTRY(slot, &tracks) if (cue->corrected) put_on_probation(held + slot);

    step->frame = cue->frame;
    step->first_sample = cue->first_sample;
    step->are_shorts = cue->are_shorts;
    step->live_channels = cue->live_channels;
    step->most_quiet_count = cue->most_quiet_count;
    step->error_share = cue->error_share;
    step->corrected = cue->corrected;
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
}
