// What `decide` tells the host of a frame. core/decision_records.py declares the records.

INLINE void tell_detection(GLOBAL Found *row, GLOBAL const Source *report) {
    row->id = row->source = row->active = row->steady = 0;
    row->power = 0.0f;
    row->score = report->detection_coherence;
    row->significance = report->significance;
    row->point = report->detection;
    row->velocity = vector(0.0f, 0.0f, 0.0f);
    row->covariance = report->detection_covariance;
}

INLINE void tell_track(GLOBAL Found *row, GLOBAL const Held *one, GLOBAL const Source *report) {
    row->id = one->id;
    row->source = one->source;
    row->active = (one->silent_s <= ACTIVE_S) + (one->silent_s == 0.0f);
    row->power = report->power;
    row->steady = one->even_s > STEADY_S;
    row->score = row->significance = 0.0f;
    row->point = report->point;
    row->velocity = report->velocity;
    row->covariance = added(report->covariance, report->rival_covariance, 1.0f);
}

// All streams' rows lie end to end, in whatever order the frames have `filled` them.
INLINE void tell_findings(GLOBAL Outcome *outcome, GLOBAL Found *found, GLOBAL int *filled,
                          LOCAL const List *detections, LOCAL const List *surest, const Tracks *tracks) {
    outcome->first_row = ATOMIC_ADD(filled, detections->count + surest->count);
    GLOBAL Found *row = found + outcome->first_row;
    for (int at = 0; at < detections->count; at++) tell_detection(row++, tracks->sources + detections->slots[at]);
    for (int at = 0; at < surest->count; at++)
        tell_track(row++, tracks->held + surest->slots[at], tracks->sources + surest->slots[at]);
    outcome->tally.detection_count = detections->count;
    outcome->tally.track_count = surest->count;
}

// Those that are left over get the key 0.
INLINE void tell_voices(GLOBAL Voice *voices, int count, const Tracks *tracks) {
    Voice nobody = {0};
    for (int at = tracks->table->entries; at < count; at++) voices[at] = nobody;
    EACH_ENTRY(slot, tracks) {
        GLOBAL const Held *one = tracks->held + slot;
        GLOBAL const Source *report = tracks->sources + slot;
        GLOBAL Voice *listed = voices + at;
        listed->key = one->key;
        listed->id = one->id;
        listed->source = one->source;
        listed->silent_s = one->silent_s;
        listed->speed = sqrt(inner(report->velocity, report->velocity));
        listed->point = report->point;
    }
}

// A track that stands: its place, and then its pairs' peaks.
INLINE void tell_review(GLOBAL Outcome *outcome, GLOBAL float *reviews, GLOBAL int *filled, GLOBAL const Source *report,
                        GLOBAL const PairSteering *steerings, IN(Sizes) sizes) {
    outcome->review = ATOMIC_ADD(filled, 1) + 1;
    GLOBAL float *review = reviews + (outcome->review - 1) * (3 + sizes->pair_count);
    *(GLOBAL v3 *)review = report->stationary_point;
    for (int pair = 0; pair < sizes->pair_count; pair++) review[3 + pair] = steerings[pair].peak_delay;
}
