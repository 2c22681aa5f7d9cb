// Weighted least squares on the pairs' delays, by steps of Gauss and Newton's method. core/fit.py has the equations.

// What the weights say of a GCC: their sum, their mean squared wavenumber, a delay's variance from reflections, and
// the share that is steady sound's.
typedef struct { float weight, squared_wavenumber, echo_variance, steady_share; } Spectrum;

// What a work-group needs to fit a point to one source's GCCs.
typedef struct {
    GLOBAL const Sizes *sizes;
    GLOBAL const Region *region;
    GLOBAL const Pair *pairs;
    GLOBAL const float *gccs;
    GLOBAL PairSteering *steerings;
    LOCAL int *peaks;
    LOCAL float *partial;
    Spectrum spectrum;
    int of_pool;
} Fitting;

typedef struct { v3 point; m3 covariance; float coherence; } Fitted;

// The pairs' mean peak: its height, its curvature, and that height as a share of the highest possible.
typedef struct { float height, bend, coherence; } MeanPeak;

// One pair's delay, how far the point misses it, the variance that the sound leaves it, and its weight in the fit.
typedef struct { float delay, miss, sound_variance, weight; } Measurement;

// `misfit` is the share of the allowed errors that the peaks show.
typedef struct { m3 information; v3 pull; float misfit; } NormalEquations;

INLINE void add_bands(float *sums, Owned owned, int band, GLOBAL const float *band_totals, IN(Sizes) sizes) {
    vec wavenumbers = TWO_PI * band_turns_per_m(band, sizes), squares = wavenumbers * wavenumbers;
    vec trust = LOAD(band_totals + MEAN_TRUST * sizes->bands + band), weight = owned.weight;
    // The sum of the squares of the bins' weights, had every frame the same few bins.
    vec energy = weight * owned.peakiness * trust * trust;
    sums[0] += sum_lanes(weight * trust);
    sums[1] += sum_lanes(weight * trust * squares);
    sums[2] += sum_lanes(energy);
    sums[3] += sum_lanes(energy * squares * squares);
    sums[4] += sum_lanes((weight - owned.onsets) * trust);
}

INLINE Spectrum spectrum_from(const float *sums, IN(Sizes) sizes) {
    Spectrum spectrum;
    spectrum.weight = sums[0] + 1e-6f;
    spectrum.squared_wavenumber = (sums[1] + 1e-6f) / spectrum.weight;
    float independent_bins = SMALLER(squared(sums[0]) / (sums[2] + 1e-9f), squared(sums[1]) / (sums[3] + 1e-9f));
    float breadth = independent_bins / HANN_OVERLAP * spectrum.squared_wavenumber;
    // Reflections shift a bin's phase alike in every frame, so only more bins lessen this error, and not more time.
    spectrum.echo_variance = squared(ECHO_PHASE) * sizes->redundancy / (breadth + 1e-6f);
    spectrum.steady_share = sums[4] / spectrum.weight;
    return spectrum;
}

// Finds each pair's highest lag near the point's delay.
INLINE MeanPeak find_peaks(const Fitting *fitting, v3 point) {
    GLOBAL const Sizes *sizes = fitting->sizes;
    float sums[3] = {0.0f};
    EACH(pair, sizes->pair_count) {
        GLOBAL const Pair *own = fitting->pairs + pair;
        GLOBAL const float *gcc = fitting->gccs + pair * sizes->lags;
        float delay = delay_of(own, point, fitting->region->far) - fitting->steerings[pair].pool_delay;
        int peak = fitting->peaks[pair] = highest_near(gcc, delay, own->wide_slack, sizes);
        sums[0] += gcc[peak] != 0.0f;  // a pair that does not hear the source has an empty GCC
        sums[1] += gcc[peak];
        sums[2] += 2.0f * gcc[peak] - gcc[peak - 1] - gcc[peak + 1];
    }
    sum_over_group(sums, 3, fitting->partial);
    MeanPeak mean;
    mean.height = LARGER(sums[1] / (sums[0] + 1e-9f), 1e-9f);
    float promised = mean.height * fitting->spectrum.squared_wavenumber * squared(sizes->lag_m);
    mean.bend = LARGER(sums[2] / (sums[0] + 1e-9f), LEAST_BEND * promised);
    mean.coherence = SMALLER(mean.height / fitting->spectrum.weight, 1.0f);
    return mean;
}

INLINE Measurement measure(const Fitting *fitting, int pair, v3 point, MeanPeak mean, float error_share) {
    GLOBAL const Sizes *sizes = fitting->sizes;
    GLOBAL const Pair *own = fitting->pairs + pair;
    GLOBAL const float *peak = fitting->gccs + pair * sizes->lags + fitting->peaks[pair];
    float curvature = LARGER(2.0f * peak[0] - peak[-1] - peak[1], LEAST_CURVATURE * mean.bend);
    float farthest = sqrt(mean.height / mean.bend) + 0.5f;
    float to_top = bounded(0.5f * (peak[1] - peak[-1]) / curvature, -farthest, farthest);
    Measurement one;
    one.delay = fitting->steerings[pair].pool_delay + (fitting->peaks[pair] - sizes->lags / 2 + to_top) * sizes->lag_m;
    one.miss = one.delay - delay_of(own, point, fitting->region->far);

    float trust = peak[0] != 0.0f;
    if (own->wide_slack) {
        // A pair that was free to choose its peak may have chosen a wrong one.
        float expected = MISS_ERRORS * own->error_variance + MISS_PHASE / fitting->spectrum.squared_wavenumber;
        trust = bounded(PEAK_TRUST * peak[0] / mean.height, 0.0f, 1.0f) / (1.0f + squared(one.miss) / expected);
    }
    // The log-likelihood that a unit of correlation is worth, at this coherence.
    float worth = mean.coherence / (1.0f + PHASE_FLOOR - squared(mean.coherence)) / sizes->redundancy;
    one.sound_variance = squared(sizes->lag_m) / (worth * curvature + 1e-12f) + fitting->spectrum.echo_variance;
    one.weight = trust / (one.sound_variance + error_share * own->shared_variance);
    int is_peak = own->wide_slack && peak[0] > LEAST_PEAK * mean.height;
    if (fitting->of_pool) fitting->steerings[pair].peak_delay = is_peak ? one.delay : NO_PEAK;
    return one;
}

INLINE m3 vague_information(GLOBAL const Region *region) { return identity(1.0f / squared(region->extent)); }

// The share by which diffuse sound may shorten a pair's delay: see core/fit.py.
INLINE float shrinkage_of(GLOBAL const Pair *pair, Spectrum spectrum, MeanPeak mean) {
    float squared_phase = spectrum.squared_wavenumber * squared_distance(pair->first_at, pair->second_at);
    float of_steady_sound =
        STEADY_SHRINKAGE * spectrum.steady_share / (1.0f + squared_phase / squared(SHRINKING_PHASE));
    return DIFFUSE_SHRINKAGE * (1.0f - mean.coherence) * pair->closeness + of_steady_sound;
}

// Beside the point, one more unknown stretches all delays: diffuse sound shortens those of close pairs, and the speed
// of sound is not known exactly. It is eliminated.
INLINE NormalEquations normal_equations(const Fitting *fitting, v3 point, MeanPeak mean, float error_share) {
    GLOBAL const Region *region = fitting->region;
    float normal[13] = {0.0f}, stretch[5] = {0.0f}, squares[2] = {0.0f};
    m3 free = freedom(region, point);
    EACH(pair, fitting->sizes->pair_count) {
        GLOBAL const Pair *own = fitting->pairs + pair;
        Measurement one = measure(fitting, pair, point, mean, error_share);
        squares[0] += one.weight * squared(one.miss);
        squares[1] += one.weight * (one.sound_variance / fitting->sizes->redundancy + own->error_variance);
        float stretch_share = region->speed_error + shrinkage_of(own, fitting->spectrum, mean);
        float stretched_by = (one.delay - one.miss) * stretch_share;
        v3 gradient = apply(free, delay_gradient(own, point, region->far));
        add_moments(normal, gradient, one.weight);
        add_vector(normal + 10, gradient, one.weight * one.miss);
        add_vector(stretch, gradient, one.weight * stretched_by);
        stretch[3] += one.weight * squared(stretched_by);
        stretch[4] += one.weight * stretched_by * one.miss;
    }
    sum_over_group(normal, 13, fitting->partial);
    sum_over_group(stretch, 5, fitting->partial);
    sum_over_group(squares, 2, fitting->partial);

    v3 coupling = vector_from(stretch);
    float stiffness = 1.0f + stretch[3];
    NormalEquations equations;
    equations.information = added(second_moments(normal), vague_information(region), 1.0f);
    equations.information = added(equations.information, outer(coupling, coupling), -1.0f / stiffness);
    equations.pull = moved(vector_from(normal + 10), coupling, -stretch[4] / stiffness);
    equations.misfit = SMALLER(MISFIT_MARGIN * squares[0] / (squares[1] + 1e-9f), 1.0f);
    return equations;
}

// Sound that says little of height is drawn toward the middle of a room, where people talk. The pull fades with the
// square of the variance that is left.
INLINE void add_height_prior(NormalEquations *equations, v3 point, GLOBAL const Region *region) {
    if (region->height_std <= 0.0f) return;
    float doubt = equations->misfit * inverse(equations->information).z.z / squared(region->height_std);
    float precision = equations->misfit * SMALLER(doubt, 1.0f) / squared(region->height_std);
    equations->information.z.z += precision;
    equations->pull.z += precision * (0.5f * (region->low.z + region->high.z) - point.z);
}

// Sound cannot show that the whole array hangs true. So where the fit has trusted the geometry more than its file
// does, a last pass gives the covariance with the stated error.
INLINE Fitted fitted_from(const Fitting *fitting, v3 point, float error_share) {
    GLOBAL const Region *region = fitting->region;
    float damping = fitting->of_pool ? POOL_DAMPING : FRAME_DAMPING;
    Fitted fit;
    for (int count = 0; count < STEPS + (error_share < DOUBTED_SHARE); count++) {
        MeanPeak mean = find_peaks(fitting, point);
        NormalEquations equations = normal_equations(fitting, point, mean, count < STEPS ? error_share : 1.0f);
        add_height_prior(&equations, point, region);
        m3 damped = added(equations.information, vague_information(region), damping);
        if (count < STEPS) point = confined(region, moved(point, apply(inverse(damped), equations.pull), 1.0f));
        fit.point = point;
        fit.covariance = sandwich(freedom(region, point), inverse(equations.information));
        fit.coherence = mean.coherence;
    }
    return fit;
}
