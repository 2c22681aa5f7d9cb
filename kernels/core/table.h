// The track table, for `begin_frame` and `decide`. core/table.py and core/decisions.py are the reference.
// One thread does all of a stream's deciding. A source is named by its slot.

// Sources, sorted by rising ranks. A list lies in local memory: a GPU would keep a thread's own in its slowest.
typedef struct { int count, slots[MOST_ENTRIES]; float ranks[MOST_ENTRIES]; } List;

typedef struct {
    GLOBAL Table *table;
    GLOBAL Held *held;
    GLOBAL const Source *sources;
    GLOBAL const Region *region;
} Tracks;

#define NOBODY (-1)
#define EACH_ENTRY(slot, tracks) \
    for (int at = 0, slot; at < (tracks)->table->entries && (slot = (tracks)->table->slots[at]) != NOBODY; at++)

INLINE int entry_of(const Tracks *tracks, int wanted) {
    for (int at = 0; at < tracks->table->entries; at++)
        if (tracks->table->slots[at] == wanted) return at;
    return NOBODY;
}

INLINE void drop(const Tracks *tracks, int slot) {
    GLOBAL Table *table = tracks->table;
    table->entries--;
    for (int at = 0, kept = 0; at <= table->entries; at++)
        if (table->slots[at] != slot) table->slots[kept++] = table->slots[at];
}

// Behind those of the same rank.
INLINE void insert(LOCAL List *list, int slot, float rank) {
    int at = list->count++;
    for (; at > 0 && list->ranks[at - 1] > rank; at--) {
        list->slots[at] = list->slots[at - 1];
        list->ranks[at] = list->ranks[at - 1];
    }
    list->slots[at] = slot;
    list->ranks[at] = rank;
}

// The candidates, or else the tracks that are reported.
INLINE void list_surest_first(LOCAL List *list, const Tracks *tracks, int of_candidates) {
    list->count = 0;
    EACH_ENTRY(slot, tracks) {
        int id = tracks->held[slot].id;
        if (of_candidates ? id == 0 : id > 0) insert(list, slot, -tracks->held[slot].track_score);
    }
}

INLINE int stands(const Tracks *tracks, int slot) { return tracks->sources[slot].moving_chance < 0.5f; }

// In squared standard deviations, to which a third of a head is added.
INLINE float deviations(const Tracks *tracks, v3 offset, m3 covariance) {
    return quadratic(inverse(added(covariance, identity(squared(tracks->region->head / 3.0f)), 1.0f)), offset);
}

// A point's covariance, turned about the array's centre from its own bearing to another, by Rodrigues' formula.
INLINE m3 turned_to(v3 bearing, v3 own, m3 covariance) {
    v3 halfway = unit(moved(own, bearing, 1.0f));
    m3 rotation = added(added(identity(1.0f), outer(bearing, own), 2.0f), outer(halfway, halfway), -2.0f);
    return sandwich(rotation, covariance);
}

// Of a source's offset from another point: see core/matrix.py.
INLINE m3 offset_covariance(GLOBAL const Region *region, GLOBAL const Source *one, v3 point, m3 covariance) {
    if (SMALLER(inner(one->point, one->point), inner(point, point)) <= squared(region->array_radius))
        return added(one->covariance, covariance, 1.0f);
    v3 own = unit(one->point), other = unit(point), midway = unit(moved(own, other, 1.0f));
    return added(turned_to(midway, own, one->covariance), turned_to(midway, other, covariance), 1.0f);
}

INLINE float apart(const Tracks *tracks, int first, int second) {
    GLOBAL const Source *one = tracks->sources + first, *other = tracks->sources + second;
    m3 covariance = offset_covariance(tracks->region, one, other->point, other->covariance);
    return deviations(tracks, difference(one->point, other->point), covariance);
}

INLINE void forget_archive(GLOBAL Held *one) {
    one->is_archived = one->reviews = 0;
    one->archive_llr = 0.0f;
}

// The same talker has been found again: `heir` goes on as the track that `old` was.
INLINE void hand_over(const Tracks *tracks, int old, int heir) {
    GLOBAL Held *before = tracks->held + old, *after = tracks->held + heir;
    after->id = before->id;
    after->source = before->source;
    after->travelled = before->travelled;
    after->track_score = LARGER(before->track_score, after->track_score);
    drop(tracks, old);
}

// Makes a candidate a track. In a full table it takes the place of the longest silent, if one is not active.
INLINE int confirm(const Tracks *tracks, int candidate, int most_tracks) {
    int count = 0, quietest = NOBODY;
    EACH_ENTRY(slot, tracks) {
        GLOBAL const Held *one = tracks->held + slot;
        count += one->id != 0;
        if (one->id > 0 && (quietest == NOBODY || one->silent_s > tracks->held[quietest].silent_s)) quietest = slot;
    }
    if (count >= most_tracks) {
        if (quietest == NOBODY || tracks->held[quietest].silent_s <= ACTIVE_S) return 0;
        drop(tracks, quietest);
    }
    tracks->held[candidate].id = ++tracks->table->last_id;
    return 1;
}
