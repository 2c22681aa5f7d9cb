// Runs a kernel of a sequence for several streams in one launch, on a GPU. The host adds the parameters that are named
// here to the kernel, and ENTER_STAGE to its start. It then moves each array's pointer on to the stream's own part, and
// puts the body between BEGIN_GROUP and END_GROUP.
//
// With no `plan` from the host, the first stage runs by the first plan, and chooses that of the others. Each stream
// gets `groups_each` work-groups, and those beyond its own plan leave at once. That is enough for any plan; or else,
// with TAKES_TURNS, each runs several of the plan's in turn, so that few are launched for sources that are not there.

#define SEQUENCED 1
#define ENTER_STAGE                                                                             \
    int own_stream = first_stream + GROUP_ID / groups_each, own_group = GROUP_ID % groups_each; \
    int own_plan = plan >= 0 ? plan : stage_start ? plan_rows[frame_start + own_stream] : 0;    \
    int all_groups = group_counts[stage_start + own_plan];                                      \
    if (own_group >= all_groups) return

// A lambda lets the body return, and change its arguments. Only CUDA has those.
#if TAKES_TURNS
#define BEGIN_GROUP for (; own_group < all_groups; own_group += groups_each) { [=]() mutable {
#define END_GROUP }(); BARRIER; }
#else
#define BEGIN_GROUP
#define END_GROUP
#endif
