// Confirms, merges and ends a stream's tracks, numbers their talkers, and writes the frame's outcome for the host.
// `Decisions.update` is the reference, and core/decisions.py says why.
#include "core.h"
#include "table.h"
#include "seats.h"
#include "outcome.h"

// Gives the part of a source's LLR that may be electrical: see core/doubts.py.
INLINE float withhold(GLOBAL Held *one, GLOBAL const Source *report, float others_presence, float elapsed_s) {
    float kept = exp(-elapsed_s / IMAGINARY_S);
    if (report->llr != 0.0f) one->is_undelayed = 2.0f * report->undelayed_llr > report->llr;
    if (one->is_undelayed && others_presence < ALONE_SHARE * report->llr) {
        one->imaginary = kept * one->imaginary + report->imaginary_product;
        one->imaginary_variance = kept * kept * one->imaginary_variance + report->imaginary_variance;
        one->real = kept * one->real + report->real_product;
        float by_chance = SURELY_IMAGINARY * sqrt(one->imaginary_variance), by_phase = squared(LEAST_PHASE) * one->real;
        one->trusted_s = fabs(one->imaginary) > LARGER(by_chance, by_phase) ? IMAGINARY_S : one->trusted_s - elapsed_s;
    }
    float withheld = one->trusted_s <= 0.0f ? report->undelayed_llr : 0.0f;
    one->withheld = kept * one->withheld + withheld;
    return withheld;
}

INLINE void take_report(const Tracks *tracks, int slot, float elapsed_s, int is_posed) {
    GLOBAL Held *one = tracks->held + slot;
    GLOBAL const Source *report = tracks->sources + slot;
    float others_presence = 0.0f;
    EACH_ENTRY(other, tracks)
        if (other != slot && !tracks->held[other].is_undelayed)
            others_presence = LARGER(others_presence, tracks->sources[other].presence);
    float withheld = withhold(one, report, others_presence, elapsed_s);
    one->llr = withheld != 0.0f ? LARGER(report->llr - withheld, 0.0f) : report->llr;
    one->steady_llr = withheld != 0.0f ? SMALLER(report->steady_llr, one->llr) : report->steady_llr;
    tracks->table->withheld_frames += one->llr < HEARD && HEARD < report->llr;

    float onset_llr = one->llr - one->steady_llr, rings_on = one->ringing * exp(-elapsed_s / RINGING_S);
    one->ringing = LARGER(one->steadiness <= 0.0f ? onset_llr : 0.0f, rings_on);
    one->steadiness += (one->steady_llr - onset_llr - one->steadiness) * elapsed_s / (1.0f + elapsed_s);
    int swings = fabs(one->llr - one->last_llr) > SWING_LLR && one->steady_llr <= HEARD;
    if (one->llr > HEARD)
        one->even_s = bounded(one->even_s + (swings ? -SWING_OUTWEIGHS_S : elapsed_s), 0.0f, MOST_EVEN_S);
    one->last_llr = one->llr;
    v3 lately = one->frames ? one->lately : report->point;
    one->frames = SMALLER(one->frames + 1, 1 << 30);
    one->lately = between(lately, report->point, elapsed_s / (elapsed_s + PASSING_S));
    one->passes = one->id > 0 && one->silent_s <= ACTIVE_S &&
                  squared_distance(report->point, lately) > squared(tracks->region->head);

    float step = one->silent_s == 0.0f ? sqrt(inner(report->velocity, report->velocity)) * elapsed_s : 0.0f;
    one->travelled = one->travelled * exp(-elapsed_s / TRAVEL_S) + step / tracks->region->head;

    if (!one->is_archived) one->archive_place = report->point;
    one->is_archived = 1;
    one->archive_llr += onset_llr;
    v3 drift = difference(report->point, one->archive_place);
    int is_smeared = is_posed && inner(drift, drift) > squared(tracks->region->head / 3.0f);
    if (is_smeared || (!stands(tracks, slot) && deviations(tracks, drift, report->covariance) > SAME_PLACE))
        forget_archive(one);
}

// Adds this frame's LLR to a source's track score. Says whether it is a detection.
INLINE int add_to_score(const Tracks *tracks, int own, int is_newborn, GLOBAL const Rules *rules, float elapsed_s) {
    GLOBAL Held *one = tracks->held + own;
    float loudest = 0.0f, share = 1.0f, strictness = rules->strictness;
    int may_be_a_twin = 0, has_a_machine = 0, rivals = 0;
    EACH_ENTRY(slot, tracks) {
        GLOBAL const Held *other = tracks->held + slot;
        if (slot != own) loudest = LARGER(loudest, other->ringing);
        rivals += other->id && other->llr > HEARD;
        has_a_machine |= other->id && other->steady_llr > HEARD;
        may_be_a_twin |= other->ringing > one->ringing && LARGER(one->travelled, other->travelled) > 1.0f;
    }
    float echo = ECHO_LEAK * SMALLER(loudest, FRAME_LLR);
    if (!one->id && has_a_machine)
        echo = LARGER(echo, MACHINE_LEAK * (tracks->sources[own].llr_alone - one->llr) / rivals);
    echo = SMALLER(echo, one->llr - one->steady_llr);
    float llr = one->llr / strictness, unechoed = llr - echo / strictness;
    float alone = llr != 0.0f ? sqrt(one->llr / tracks->sources[own].llr_alone) : 0.0f;
    float heard = one->id && may_be_a_twin ? unechoed * alone : llr;
    if (llr != 0.0f && !one->id) {
        heard *= alone;
        unechoed *= alone;
        share = (1.0f - ECHO_DISCOUNT * SMALLER(loudest / one->llr, 1.0f)) * (is_newborn ? NEWBORN_SHARE : 1.0f);
    }
    float gained = share * FRAME_LLR * log(1.0f + unechoed / FRAME_LLR) - COST_PER_S * elapsed_s;
    int lasts = one->id && one->track_score >= rules->lasting_score && stands(tracks, own);
    one->track_score = bounded(one->track_score + gained, lasts ? rules->lasting_score : 0.0f, MOST_TRACK_SCORE);
    one->silent_s = heard > HEARD ? 0.0f : one->silent_s + elapsed_s;
    return one->id != BACKGROUND_ID && (one->id ? llr > 0.0f : heard > DETECTED);
}

// A newborn in this frame is a higher peak of the reviewed source's own sound, and so takes its place.
INLINE void finish_review(const Tracks *tracks, int reviewed, int newborn) {
    GLOBAL Held *one = tracks->held + reviewed;
    one->reviews = 1;
    while (one->reviews < MOST_REVIEWS && one->archive_llr >= FIRST_REVIEW * (1 << one->reviews)) one->reviews++;
    if (!tracks->sources[newborn].live) return;
    tracks->held[newborn].steadiness = one->steadiness;
    tracks->held[newborn].even_s = one->even_s;
    tracks->held[newborn].silent_s = one->silent_s;
    hand_over(tracks, reviewed, newborn);
}

INLINE int lives_on(const Tracks *tracks, int own, float hold_s) {
    GLOBAL const Held *one = tracks->held + own;
    int is_on_trial = !one->id && one->withheld > HEARD;
    EACH_ENTRY(slot, tracks)
        is_on_trial = is_on_trial && !(tracks->held[slot].id && apart(tracks, own, slot) < SAME_PLACE);
    if (is_on_trial || one->id == BACKGROUND_ID) return 1;

    m3 spread = tracks->sources[own].moving_covariance;
    v3 speeds = tracks->region->speed;
    float speed = LARGER(LARGER(speeds.x, speeds.y), speeds.z), variance = spread.x.x + spread.y.y + spread.z.z;
    int is_lost = one->silent_s > ACTIVE_S && !stands(tracks, own) && variance > squared(LOST_S * speed);
    is_lost = is_lost || one->probation > PROBATION_FRAMES;
    return one->track_score > 0.0f && one->silent_s <= hold_s * HOLD_ROUNDING && !is_lost;
}

INLINE void end_tracks(const Tracks *tracks, float hold_s, LOCAL List *ended) {
    ended->count = 0;
    EACH_ENTRY(slot, tracks) if (!lives_on(tracks, slot, hold_s)) ended->slots[ended->count++] = slot;
    for (int at = 0; at < ended->count; at++) drop(tracks, ended->slots[at]);
}

// The nearest track that has slipped off its talker, where a candidate may be.
INLINE int slipped_track(const Tracks *tracks, int candidate) {
    int nearest = NOBODY;
    float least = SAME_PLACE;
    EACH_ENTRY(slot, tracks) {
        if (!tracks->held[slot].id || tracks->held[slot].llr > HEARD) continue;
        float distance = apart(tracks, slot, candidate);
        nearest = distance < least ? slot : nearest;
        least = SMALLER(distance, least);
    }
    return nearest;
}

INLINE int was_heard_lately(GLOBAL const Held *one) { return one->id > 0 && one->silent_s < DOUBTFUL_S; }

// A talker who has just been heard better at another place is not where this candidate is.
INLINE int is_elsewhere(const Tracks *tracks, int talker, int candidate) {
    EACH_ENTRY(slot, tracks) {
        GLOBAL const Held *one = tracks->held + slot;
        int rings_louder = one->silent_s < ACTIVE_S && one->ringing > tracks->held[candidate].ringing;
        int is_heard = one->id && one->source == talker && (one->silent_s == 0.0f || rings_louder);
        if (is_heard && apart(tracks, slot, candidate) > SAME_PLACE) return 1;
    }
    return 0;
}

// Whether a candidate has only the chance delays of a source whose sound is withheld.
INLINE int lives_off(const Tracks *tracks, int candidate, int other) {
    float withheld = tracks->held[other].trusted_s <= 0.0f ? tracks->sources[other].undelayed_llr : 0.0f;
    return withheld > tracks->held[candidate].llr && apart(tracks, other, candidate) < SAME_PLACE;
}

INLINE void try_to_confirm(const Tracks *tracks, int candidate, GLOBAL const Seat *seats, GLOBAL const Rules *rules,
                           int doubtful) {
    GLOBAL Table *table = tracks->table;
    GLOBAL Held *one = tracks->held + candidate;
    if (one->silent_s != 0.0f || one->frames <= rules->crossing_frames) return;
    EACH_ENTRY(slot, tracks) if (slot != candidate && lives_off(tracks, candidate, slot)) return;
    int earlier = one->llr > DETECTED ? slipped_track(tracks, candidate) : NOBODY;
    if (earlier != NOBODY) {
        hand_over(tracks, earlier, candidate);
        return;
    }
    if (one->track_score < CONFIRMING * EXPECTED_SHARE) return;
    EACH_ENTRY(slot, tracks) if (doubtful && was_heard_lately(tracks->held + slot)) return;

    float best = NEW_TALKER_LOG_ODDS;
    int talker = 0;
    for (int seat = 0; seat < table->seat_count; seat++) {
        if (is_elsewhere(tracks, seats[seat].source, candidate)) continue;
        float odds = log_odds_of(seats + seat, tracks->sources + candidate, tracks->region, rules);
        talker = odds > best ? seats[seat].source : talker;
        best = LARGER(odds, best);
    }
    if (best <= 0.0f && one->track_score < CONFIRMING) return;
    EACH_ENTRY(slot, tracks)
        if (earlier == NOBODY && talker && tracks->held[slot].id && tracks->held[slot].source == talker) earlier = slot;
    if (earlier != NOBODY)
        hand_over(tracks, earlier, candidate);
    else if (confirm(tracks, candidate, rules->most_tracks) && table->learnt_frames >= rules->learning_frames)
        one->source = talker ? talker : ++table->last_source;
}

// Two tracks that stand at one place are one: the surer of them, with the older id. Moving ones may cross.
INLINE void merge_tracks(const Tracks *tracks, LOCAL List *standing) {
    standing->count = 0;
    EACH_ENTRY(slot, tracks) {
        GLOBAL const Held *one = tracks->held + slot;
        if (one->id && stands(tracks, slot) && !one->passes) insert(standing, slot, one->id);
    }
    for (int first = 0; first < standing->count; first++) {
        for (int second = first + 1; second < standing->count; second++) {
            int older = standing->slots[first], newer = standing->slots[second];
            if (!(apart(tracks, older, newer) < SAME_PLACE)) continue;
            if (entry_of(tracks, older) == NOBODY || entry_of(tracks, newer) == NOBODY) continue;
            if (tracks->held[newer].track_score > tracks->held[older].track_score)
                hand_over(tracks, older, newer);
            else
                drop(tracks, newer);
        }
    }
}

// With a wrong geometry, one talker may look like several.
INLINE void keep_the_surest(const Tracks *tracks, LOCAL List *surest) {
    list_surest_first(surest, tracks, 0);
    for (int at = 0, heard = 0; at < surest->count; at++)
        if (was_heard_lately(tracks->held + surest->slots[at]) && heard++) drop(tracks, surest->slots[at]);
}

// The tracks, and then the surest few candidates.
INLINE void sort_entries(const Tracks *tracks, LOCAL List *candidates) {
    GLOBAL Table *table = tracks->table;
    list_surest_first(candidates, tracks, 1);
    int count = 0;
    EACH_ENTRY(slot, tracks) if (tracks->held[slot].id) table->slots[count++] = slot;
    for (int at = 0; at < SMALLER(candidates->count, CANDIDATES); at++) table->slots[count++] = candidates->slots[at];
    table->entries = count;
}

// While the background is learnt, every track becomes a part of it, and nothing is reported.
INLINE void learn_background(LOCAL List *detections, const Tracks *tracks) {
    tracks->table->learnt_frames++;
    tracks->table->last_id = detections->count = 0;
    EACH_ENTRY(slot, tracks) if (tracks->held[slot].id) tracks->held[slot].id = BACKGROUND_ID;
}

INLINE void take_seats(LOCAL const List *surest, const Tracks *tracks, GLOBAL Seat *seats, GLOBAL const Rules *rules,
                       float elapsed_s) {
    for (int at = 0; at < surest->count; at++) {
        int slot = surest->slots[at];
        if (tracks->held[slot].silent_s == 0.0f)
            hear_at_seat(seats, tracks->table, tracks->held[slot].source, tracks->sources + slot, rules, elapsed_s);
    }
}

KERNEL void decide(IN(Sizes) sizes, IN(Region) region, IN(Rules) rules, IN(FrameParameters) parameters, IN(int) tick,
                   IN(Step) step, IN(Source) sources, IN(PairSteering) steerings, OUT(Table) table, OUT(Held) held,
                   OUT(Seat) seats, OUT(Outcome) outcomes, OUT(int) filled, OUT(Found) found, OUT(Voice) voices,
                   OUT(float) reviews) {
    SHARED List detections, listed;  // the second serves one step after another
    if (THREAD != 0) return;
    int newborn = step->slots[step->known], reviewed = step->reviewed < 0 ? NOBODY : step->slots[step->reviewed];
    Tracks tracks = {table, held, sources, region};
    float elapsed_s = sizes->frame_s + (*tick ? 0.0f : parameters->gap_s);
    if (sources[newborn].live) {
        table->slots[table->entries++] = newborn;
        held[newborn].key = ++table->last_key;
    }
    for (int seat = 0; seat < table->seat_count; seat++) seats[seat].silent_s += elapsed_s;
    table->withheld_frames *= exp(-elapsed_s / WITHHELD_S);
    EACH_ENTRY(slot, &tracks) take_report(&tracks, slot, elapsed_s, sizes->posed);
    detections.count = 0;
    EACH_ENTRY(slot, &tracks)
        if (add_to_score(&tracks, slot, slot == newborn, rules, elapsed_s))
            insert(&detections, slot, -sources[slot].detection_coherence);

    EACH_ENTRY(slot, &tracks)
        if (held[slot].probation)
            held[slot].probation = held[slot].silent_s != 0.0f ? held[slot].probation + (detections.count > 0) : 0;
    if (reviewed != NOBODY) finish_review(&tracks, reviewed, newborn);
    end_tracks(&tracks, rules->hold_s, &listed);
    list_surest_first(&listed, &tracks, 1);
    for (int at = 0; at < listed.count; at++)
        try_to_confirm(&tracks, listed.slots[at], seats, rules, parameters->doubtful);
    merge_tracks(&tracks, &listed);
    if (parameters->doubtful) keep_the_surest(&tracks, &listed);
    sort_entries(&tracks, &listed);
    if (table->learnt_frames < rules->learning_frames) learn_background(&detections, &tracks);
    list_surest_first(&listed, &tracks, 0);
    take_seats(&listed, &tracks, seats, rules, elapsed_s);

    int place = parameters->place + *tick;
    GLOBAL Outcome *outcome = outcomes + place;
    tell_findings(outcome, found, filled, &detections, &listed, &tracks);
    if (rules->voices) tell_voices(voices + place * rules->voices, rules->voices, &tracks);
    outcome->tally.is_bad = sources->bad_frame == step->frame + 1;
    outcome->tally.withholds = table->withheld_frames > WITHHELD_FRAMES;
    outcome->review = 0;
    if (parameters->wants_reviews && reviewed != NOBODY && held[reviewed].id && entry_of(&tracks, reviewed) != NOBODY)
        tell_review(outcome, reviews, filled + 1, sources + reviewed, steerings + reviewed * sizes->pair_count, sizes);
}
