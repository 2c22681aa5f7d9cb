// Runs a kernel of a sequence for several streams in one launch, on a GPU. The host adds the parameters that are named
// here to the kernel, and ENTER_STAGE to its start, and then moves each array's pointer on to the stream's own part.
//
// Each stream gets `groups_each` work-groups, which is enough for any plan. Those beyond its own plan leave at once.
// With no `plan` from the host, the first stage runs by the first plan, and chooses that of the others.

#define SEQUENCED 1
#define ENTER_STAGE                                                                             \
    int own_stream = first_stream + GROUP_ID / groups_each, own_group = GROUP_ID % groups_each; \
    int own_plan = plan >= 0 ? plan : stage_start ? plan_rows[frame_start + own_stream] : 0;    \
    int all_groups = group_counts[stage_start + own_plan];                                      \
    if (own_group >= all_groups) return
