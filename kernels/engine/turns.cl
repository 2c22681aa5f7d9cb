// Finds each source's turns in the frames' detections and tracks.
// engine/turn_finder.py has the reference, and says why.
// A thread takes a frame. That of a stream's first frame goes through them all, and the others leave.
#include "common.h"
#include "scalar.h"
#include "matrix.h"

#ifdef CUDA
typedef long long Ticks;
#else
typedef long Ticks;
#endif

RECORDS

// Where a row lies, in units of what counts as near.
INLINE v3 spot_of(GLOBAL const Found *row, GLOBAL const Moment *moment, int far) {
    if (far) return scaled(unit(row->point), 1.0f / NEAR_RAD);
    return scaled(moved(row->point, moment->centre, 1.0f), 1.0f / NEAR_M);
}

// Notes a detection, and how near the frame's tracks are to it.
INLINE void remember(GLOBAL Finder *finder, GLOBAL Heard *recent, GLOBAL const Found *detection,
                     GLOBAL const Found *tracks, GLOBAL const Moment *moment, int far) {
    Heard heard = {moment->time, spot_of(detection, moment, far), detection->significance, 0, 1e30f, 1e30f};
    for (int at = 0; at < moment->tracks; at++) {
        float apart = squared_distance(spot_of(tracks + at, moment, far), heard.spot);
        if (tracks[at].source != heard.nearest_source)
            heard.of_another = SMALLER(heard.of_another, LARGER(apart, heard.nearest));
        heard.nearest_source = apart < heard.nearest ? tracks[at].source : heard.nearest_source;
        heard.nearest = SMALLER(apart, heard.nearest);
    }
    recent[finder->next] = heard;
    finder->next = (finder->next + 1) % MOST_RECENT;
    finder->recent = SMALLER(finder->recent + 1, MOST_RECENT);
}

// So many detections before the latest.
INLINE GLOBAL const Heard *earlier(GLOBAL const Finder *finder, GLOBAL const Heard *recent, int back) {
    return recent + (finder->next + MOST_RECENT - 1 - back) % MOST_RECENT;
}

// Whether it is near the track, and nearer to it than to any other source's.
INLINE int is_of(GLOBAL const Heard *heard, v3 spot, int source) {
    float apart = squared_distance(spot, heard->spot);
    return apart < 1.0f && apart < (heard->nearest_source == source ? heard->of_another : heard->nearest);
}

INLINE Ticks first_heard(GLOBAL const Finder *finder, GLOBAL const Heard *recent, v3 spot, int source, Ticks time) {
    for (int back = 0; back < finder->recent; back++) {
        GLOBAL const Heard *heard = earlier(finder, recent, back);
        if (time - heard->time > LONGEST_PAUSE || heard->time < finder->time - LOOK_BACK) break;
        if (is_of(heard, spot, source)) time = heard->time;
    }
    return time;
}

// The source's open turn, or its last one; or else the place of the turn that ended first.
INLINE GLOBAL Turn *turn_of(GLOBAL Finder *finder, GLOBAL Turn *turns, int source, Ticks time) {
    GLOBAL Turn *oldest = turns;
    for (int at = 0; at < finder->turns; at++) {
        if (turns[at].source == source) return turns + at;
        if (!turns[at].frames && (oldest->frames || turns[at].end < oldest->end)) oldest = turns + at;
    }
    int is_needed = !finder->turns || oldest->frames || oldest->end > time - 2 * LOOK_BACK;
    GLOBAL Turn *turn = is_needed && finder->turns < MOST_TURNS ? turns + finder->turns++ : oldest;
    turn->source = source;
    turn->end = turn->frames = 0;
    return turn;
}

INLINE void hear(GLOBAL Finder *finder, GLOBAL Turn *turns, GLOBAL const Heard *recent, GLOBAL const Found *track,
                 GLOBAL const Moment *moment, int far) {
    int source = track->source;
    v3 spot = spot_of(track, moment, far);
    GLOBAL Turn *turn = turn_of(finder, turns, source, moment->time);
    if (!turn->frames) {
        Ticks start = first_heard(finder, recent, spot, source, moment->time) - finder->half_step;
        turn->start = LARGER(start, turn->end);
        turn->first_active = moment->time;
        turn->position = turn->direction = vector(0.0f, 0.0f, 0.0f);
        turn->evidence = turn->is_real = turn->steady_frames = 0;
    }
    turn->last_active = moment->time;
    turn->steady_frames = SMALLER(turn->steady_frames + track->steady, 1 << 30);
    turn->frames = SMALLER(turn->frames + 1, 1 << 30);
    turn->position = between(turn->position, moved(track->point, moment->centre, 1.0f), 1.0f / turn->frames);
    turn->direction = between(turn->direction, unit(track->point), 1.0f / turn->frames);
    float significance = 0.0f;
    for (int back = 0; back < moment->detections; back++) {
        GLOBAL const Heard *heard = earlier(finder, recent, back);
        if (is_of(heard, spot, source))
            significance = LARGER((int)(10.0f * heard->significance + 0.5f) / 10.0f, significance);
    }
    turn->evidence += bounded(significance - BY_CHANCE, 0.0f, MOST_FROM_A_FRAME);
    int is_clear = significance > CLEAR - 0.01f, has_lasted = moment->time - turn->first_active > LASTING;
    turn->is_real |= is_clear || has_lasted || track->id > finder->newest_id;
}

INLINE void follow_the_floor(GLOBAL Finder *finder, GLOBAL const Turn *turns) {
    GLOBAL const Turn *claim = 0;
    for (GLOBAL const Turn *turn = turns; turn < turns + finder->turns; turn++) {
        if (!turn->frames) continue;
        if (turn->source == finder->focus && turn->steady_frames > FAN_SHARE * turn->frames) finder->focus = 0;
        else if (turn->source == finder->focus && finder->time - turn->last_active < GIVES_WAY) return;
        if (!turn->is_real || turn->steady_frames >= TALKER_SHARE * turn->frames || turn->last_active != finder->time)
            continue;
        int is_later =
            !claim || turn->start > claim->start || (turn->start == claim->start && turn->source > claim->source);
        if (finder->time - turn->start > TAKES_THE_FLOOR && is_later) claim = turn;
    }
    if (claim) finder->focus = claim->source;
}

INLINE void close_turns(GLOBAL const Finder *finder, GLOBAL Turn *turns, int frame, int all, GLOBAL int *count,
                        GLOBAL Turn *closed) {
    for (GLOBAL Turn *turn = turns; turn < turns + finder->turns; turn++) {
        Ticks end = LARGER(turn->last_active - ACTIVE + finder->half_step, turn->first_active) + DECAY;
        int is_active = turn->last_active == finder->time;
        if (!turn->frames || !(all || (!is_active && finder->time - end > LONGEST_PAUSE))) continue;
        if (turn->is_real) {
            turn->end = is_active ? finder->time : SMALLER(end, finder->time);
            turn->frame = frame;
            closed[ATOMIC_ADD(count, 1)] = *turn;
        }
        turn->frames = 0;
    }
}

// `count` is followed by each frame's focus.
KERNEL void turns(int frames, int far, IN(Moment) moments, IN(Found) rows, OUT(Finder) finders, OUT(Heard) recent,
                  OUT(Turn) turns, OUT(int) count, OUT(Turn) closed) {
    int frame = GROUP * THREADS + THREAD;
    if (frame >= frames || (frame && moments[frame - 1].stream == moments[frame].stream)) return;
    int stream = moments[frame].stream;
    GLOBAL Finder *finder = finders + stream;
    recent += (size_t)stream * MOST_RECENT;
    turns += stream * MOST_TURNS;
    for (; frame < frames && moments[frame].stream == stream; frame++) {
        GLOBAL const Moment *moment = moments + frame;
        int first_track = moment->end_row - moment->tracks, newest_id = finder->newest_id;
        if (moment->kind != CLOSING) {
            if (!finder->half_step) finder->half_step = FIRST_HALF_STEP;
            else if (!moment->has_gap) finder->half_step = LARGER((moment->time - finder->time) / 2, 1);
            for (int at = 0; at < moment->detections; at++)
                remember(finder, recent, rows + first_track - 1 - at, rows + first_track, moment, far);
            for (int row = first_track; row < moment->end_row; row++) {
                if (rows[row].active) hear(finder, turns, recent, rows + row, moment, far);
                newest_id = LARGER(newest_id, rows[row].id);
            }
            finder->newest_id = newest_id;
            finder->time = moment->time;
            follow_the_floor(finder, turns);
        }
        count[1 + frame] = finder->focus;
        close_turns(finder, turns, frame, moment->kind != ORDINARY, count, closed);
    }
}
