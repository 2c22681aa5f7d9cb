// What `decide` tells the host of a frame. core/decision_records.py declares the records.

INLINE void tell_detection(GLOBAL Found *row, GLOBAL const Source *report) {
    row->id = row->source = row->active = 0;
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
    row->active = one->silent_s <= ACTIVE_S;
    row->power = report->power;
    row->score = row->significance = 0.0f;
    row->point = report->point;
    row->velocity = report->velocity;
    row->covariance = added(report->covariance, report->rival_covariance, 1.0f);
}

INLINE void tell_findings(GLOBAL Outcome *outcome, LOCAL const List *detections, LOCAL const List *surest,
                          const Tracks *tracks) {
    GLOBAL Found *row = outcome->found;
    for (int at = 0; at < detections->count; at++) tell_detection(row++, tracks->sources + detections->slots[at]);
    for (int at = 0; at < surest->count; at++)
        tell_track(row++, tracks->held + surest->slots[at], tracks->sources + surest->slots[at]);
    outcome->tally.detection_count = detections->count;
    outcome->tally.track_count = surest->count;
}

INLINE void tell_entries(GLOBAL Outcome *outcome, const Tracks *tracks) {
    outcome->entry_count = 0;
    EACH_ENTRY(slot, tracks) {
        GLOBAL const Held *one = tracks->held + slot;
        GLOBAL const Source *report = tracks->sources + slot;
        GLOBAL Listed *listed = outcome->entries + outcome->entry_count++;
        listed->key = one->key;
        listed->id = one->id;
        listed->source = one->source;
        listed->silent_s = one->silent_s;
        listed->speed = sqrt(inner(report->velocity, report->velocity));
        listed->point = report->point;
    }
}
