// Where each talker was last heard. core/table.py is the reference.

// Of a normal distribution, over the space's own dimensions. A sphere's are the two across the point.
INLINE float density_of(GLOBAL const Region *region, v3 offset, m3 covariance, v3 point) {
    m3 free = diagonal(region->free), fixed = added(identity(1.0f), free, -1.0f);
    covariance = added(multiple(sandwich(free, covariance), TWO_PI), fixed, 1.0f);
    m3 factor = root(covariance), precision = inverse(covariance);
    float volume = factor.x.x * factor.y.y * factor.z.z * (region->far ? sqrt(quadratic(precision, point)) : 1.0f);
    return exp(-0.5f * TWO_PI * quadratic(precision, apply(free, offset))) / volume;
}

// That a seat's talker has stayed, or has walked here, against a new talker who may be anywhere.
INLINE float log_odds_of(GLOBAL const Seat *seat, GLOBAL const Source *source, GLOBAL const Region *region,
                         GLOBAL const Rules *rules) {
    float sway = region->far ? SWAY_RAD : SWAY_M * SMALLER(rules->per_m, 1.0f);
    m3 stayed = added(offset_covariance(region, source, seat->point, seat->covariance), identity(squared(sway)), 1.0f);
    float reach = WALKING_SPEED * rules->per_m * SMALLER(seat->silent_s + 0.2f, LONGEST_WALK_S);
    m3 walked =
        added(stayed, diagonal(vector(1.0f, 1.0f, region->far ? 1.0f : squared(WALKING_CLIMB))), squared(reach));
    float walks = squared(seat->walked_m) / (squared(seat->walked_m) + squared(WALKED_M));
    v3 offset = difference(source->point, seat->point);
    v3 from_onward = moved(offset, seat->velocity, -0.5f * SMALLER(seat->silent_s, 1.0f));
    float density = (1.0f - walks) * density_of(region, offset, stayed, seat->point) +
                    walks * density_of(region, from_onward, walked, seat->point);
    return log(density * rules->measure + 1e-30f);
}

// Notes where a talker speaks now. With no seat free, that of the longest silent is taken.
INLINE void hear_at_seat(GLOBAL Seat *seats, GLOBAL Table *table, int talker, GLOBAL const Source *source,
                         GLOBAL const Rules *rules, float elapsed_s) {
    int own = 0, oldest = 0;
    for (; own < table->seat_count && seats[own].source != talker; own++)
        if (seats[own].hearing < seats[oldest].hearing) oldest = own;
    int is_new = own == table->seat_count;
    GLOBAL Seat *seat = seats + (own == MOST_SEATS ? oldest : own);
    table->seat_count = SMALLER(table->seat_count + is_new, MOST_SEATS);

    seat->walked_m = is_new ? 0.0f : seat->walked_m * exp(-elapsed_s / WALK_MEMORY_S);
    seat->walked_m += sqrt(inner(source->velocity, source->velocity)) / rules->per_m * elapsed_s;
    seat->source = talker;
    seat->hearing = ++table->hearings;
    seat->silent_s = 0.0f;
    seat->point = source->point;
    seat->velocity = source->velocity;
    seat->covariance = source->covariance;
}
