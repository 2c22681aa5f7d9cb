// The searched space, and the delays of its points. A point is a position, or a unit direction if `region->far`.
// A delay is in metres: the path to a pair's first microphone, less that to its second.

// What a body adds to a delay: a polynomial of the direction, with the terms of geometry/body.py in their order.
// It is a macro so that it serves a float and a vec alike.
#define CUBIC(c, x, y, z)                                                                       \
    (z * z * (c[0] * z + c[1] * y) + y * y * (c[2] * z + c[3] * y) +                            \
     x * (z * (c[4] * z + c[5] * y) + c[6] * y * y + x * (c[7] * z + c[8] * y + c[9] * x)))
#define CURVE(c, x, y, z)                                                                       \
    (CUBIC(c, x, y, z) + z * z * (z * (c[10] * z + c[11] * y) + c[12] * y * y) +                \
     y * y * y * (c[13] * z + c[14] * y) + x * CUBIC((c + 15), x, y, z))

INLINE float curve_at(GLOBAL const Pair *pair, v3 point) { return CURVE(pair->curve, point.x, point.y, point.z); }

// Along one axis, by a central difference.
INLINE float curve_slope(GLOBAL const Pair *pair, v3 point, v3 axis) {
    return (curve_at(pair, moved(point, axis, 0.01f)) - curve_at(pair, moved(point, axis, -0.01f))) / 0.02f;
}

INLINE float delay_of(GLOBAL const Pair *pair, v3 point, int far) {
    if (!far) return sqrt(squared_distance(point, pair->first_at)) - sqrt(squared_distance(point, pair->second_at));
    return inner(difference(pair->second_at, pair->first_at), point) + (far == CURVED ? curve_at(pair, point) : 0.0f);
}

INLINE v3 delay_gradient(GLOBAL const Pair *pair, v3 point, int far) {
    if (!far) return difference(unit(difference(point, pair->first_at)), unit(difference(point, pair->second_at)));
    v3 gradient = difference(pair->second_at, pair->first_at);
    if (far != CURVED) return gradient;
    gradient.x += curve_slope(pair, point, vector(1.0f, 0.0f, 0.0f));
    gradient.y += curve_slope(pair, point, vector(0.0f, 1.0f, 0.0f));
    gradient.z += curve_slope(pair, point, vector(0.0f, 0.0f, 1.0f));
    return moved(gradient, point, -inner(gradient, point));
}

INLINE vec distances_to(v3 microphone, vec x, vec y, vec z) {
    x -= microphone.x;
    y -= microphone.y;
    z -= microphone.z;
    vec square = x * x + y * y + z * z + 1e-20f;
    return square * inverse_root(square);
}

// As `delay_of`, for a vec of points.
INLINE vec delays_of(GLOBAL const Pair *pair, vec x, vec y, vec z, int far) {
    if (!far) return distances_to(pair->first_at, x, y, z) - distances_to(pair->second_at, x, y, z);
    v3 baseline = difference(pair->second_at, pair->first_at);
    vec straight = baseline.x * x + baseline.y * y + baseline.z * z;
    if (far != CURVED) return straight;
    return straight + CURVE(pair->curve, x, y, z);
}

// A cone of hearing is five floats: its axis, and the middle angle and the slope of its logistic edge.
INLINE float cone_gain(GLOBAL const float *cone, v3 towards) {
    float angle = acos(bounded(inner(unit(towards), load_vector(cone)), -1.0f, 1.0f));
    return logistic(cone[4] * (cone[3] - angle));
}

// 1 if both microphones hear the point well enough, and otherwise 0.
INLINE float hearing_of(GLOBAL const Pair *pair, v3 point, GLOBAL const float *cones, GLOBAL const Region *region) {
    if (region->least_gain <= 0.0f) return 1.0f;
    float first = cone_gain(cones + 5 * pair->first, region->far ? point : difference(point, pair->first_at));
    float second = cone_gain(cones + 5 * pair->second, region->far ? point : difference(point, pair->second_at));
    return first * second >= region->least_gain ? 1.0f : 0.0f;
}

// The matrix that projects onto the ways in which a point may move.
INLINE m3 freedom(GLOBAL const Region *region, v3 point) {
    return region->far ? added(identity(1.0f), outer(point, point), -1.0f) : diagonal(region->free);
}

// A direction, turned up or down into the heights that are searched.
INLINE v3 within_heights(GLOBAL const Region *region, v3 direction) {
    float height = inner(direction, region->up), allowed = bounded(height, region->lowest, region->highest);
    v3 level = scaled(unit(moved(direction, region->up, -height)), sqrt(1.0f - squared(allowed)));
    return either(height == allowed, direction, moved(level, region->up, allowed));
}

// The nearest point of the box, or of the part of the unit sphere that is searched.
INLINE v3 nearest_inside(GLOBAL const Region *region, v3 point) {
    v3 low = region->low, high = region->high;
    v3 in_the_box =
        vector(bounded(point.x, low.x, high.x), bounded(point.y, low.y, high.y), bounded(point.z, low.z, high.z));
    return either(region->far, within_heights(region, unit(point)), in_the_box);
}

// The same, and then mirrored to the searched side of a flat array, or turned to the searched half-plane of a line.
INLINE v3 confined(GLOBAL const Region *region, v3 point) {
    point = nearest_inside(region, point);
    v3 offset = difference(point, region->centre), aside = moved(offset, region->line, -inner(offset, region->line));
    v3 turned = moved(difference(point, aside), region->front, sqrt(inner(aside, aside)));
    v3 mirrored = moved(point, region->front, -2.0f * SMALLER(inner(offset, region->front), 0.0f));
    v3 image = either(inner(region->line, region->line) > 0.5f, turned, mirrored);
    return either(squared_distance(image, nearest_inside(region, image)) < 1e-10f, image, point);
}

// Set a pair's steering for the next frame, for a source that is predicted at `point`, give or take `spread`.
INLINE void steer_pair(GLOBAL PairSteering *steering, GLOBAL const Pair *pair, v3 point, v3 velocity, m3 spread,
                       GLOBAL const float *cones, GLOBAL const Region *region, GLOBAL const Sizes *sizes) {
    v3 gradient = delay_gradient(pair, point, region->far);
    steering->delay = delay_of(pair, point, region->far);
    float bin_turns = steering->delay * sizes->turns_per_m;
    cvec bin_turn = phasor(SPREAD(bin_turns)), to_centre = phasor(SPREAD(0.5f * (sizes->band_bins - 1) * bin_turns));
    steering->bin_cosine = FIRST_LANE(bin_turn.re);
    steering->bin_sine = FIRST_LANE(bin_turn.im);
    steering->centre_cosine = FIRST_LANE(to_centre.re);
    steering->centre_sine = FIRST_LANE(to_centre.im);
    steering->delay_rate = inner(gradient, velocity);
    steering->delay_variance = quadratic(spread, gradient);
    steering->hearing = hearing_of(pair, point, cones, region);
}
