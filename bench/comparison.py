"""Writes docs/comparison.md: every method and tracker on the same scenes, and each paper's claim."""

from common import DOCS, cm, hardware, standing, table, take

import claims

POSITION_METHODS = ["spsm-fast", "spsm", "grid", "gcc", "src", "he-src", "pso", "locust", "niche-pso", "wosp"]

office = take(claims.PANELS, claims.OFFICE, standing((1.7, 2.6, 1.6)), seconds=6, t60=0.3, snr_db=20)
walks = [claims.walk(seed, t60) for seed, t60 in enumerate((0.2, 0.3, 0.4) * 4)]
sections = [
    f"""# The methods compared

`python bench/comparison.py` writes this page. It ran on {hardware()}.

The scenes are simulated, with synthetic voices, at 16 kHz, a T60 of 0.3 s and an SNR of 20 dB unless a section says
otherwise. **The office** is 5 x 4 x 2.8 m, with six microphones on each wall and one talker who stands still. In
**the square**, 3 x 3 m, a talker walks and pauses in the plane of eight microphones. Errors are medians.
So are evaluations and time, over the frames with speech. In the first two tables, the time is the whole frame's.
[laboratory.md](laboratory.md) defines the scores.
"""
]
rows, recalls = [], []
for method in POSITION_METHODS:
    standing_run, walking_run = office.run(method=method), walks[1].run(method=method)
    errors = [f"{cm(run.detections.median):.2f}, {cm(run.tracks.median):.2f}" for run in (standing_run, walking_run)]
    rows.append((method, *errors, standing_run.evaluations, standing_run.ms))
    recalls += [run.tracks.recall for run in (standing_run, walking_run)]
sections.append(
    "## Methods\n\nEach error is that of the detections, and then of the tracks. The last two columns are for the "
    f"office. The tracks' recall is at least {min(recalls):.2f}.\n\n"
    + table(["method", "office, cm", "square, cm", "evaluations", "ms a frame"], rows)
)
runs = {tracker: walks[1].run(tracker=tracker) for tracker in ("particle", "kalman", "gm-phd", "pf-vad")}
sections.append(
    "## Trackers, in the square\n\n"
    + table(
        ["tracker", "error, cm", "recall", "precision", "id switches", "ms a frame"],
        [
            (
                tracker,
                cm(run.tracks.median),
                run.tracks.recall,
                run.tracks.precision,
                run.tracks.id_switches,
                run.ms,
            )
            for tracker, run in runs.items()
        ],
    )
)
sections += [
    claims.hughes(office),
    claims.five_talkers(),
    claims.voice_activity(walks),
    claims.tuning(walks[:6]),
    claims.lines(),
    claims.reverberation(),
]
(DOCS / "comparison.md").write_text("\n".join(sections))
