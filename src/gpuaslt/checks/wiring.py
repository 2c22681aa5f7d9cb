"""Whether the array is wired and measured as its file says.

Each look at a stream's pooled onsets asks whether every channel shares sound with its neighbours, with which polarity,
and whether the delays fit one source. Only the sets that leave a doubt are looked at again, and while all is well the
check rests. All streams that are due are looked at together; one is taken by itself only if something seems wrong.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._types import Flags, Floats, Ints
from ..audio.ring import Chunk
from ..devices.records import zeros_of
from ..errors import option_named
from ..geometry.array import SAME_PLACE_M, hardware
from ..geometry.pairing import all_pairs, pair_lengths
from ..setup import Setup
from .arrivals import Fit, Neighbourhood
from .conclusions import REMEMBERED, Conclusions
from .listening import KernelListener, Looks, NumpyListener, PeakPlane, Plan, Task
from .neighbours import SURE_EACH, choose_sets, find_inverted, lean_of, sharing
from .report import Reports

LOOKS, MOST_LOOKS, REST_S = 4, 16, 20.0  # in a row: while the sound cannot say, or a fault is suspected; and the rest
LOOK_EVERY = 4  # frames, once the wiring is confirmed, so that streams that run in step share the work
REST_KEPT = 0.1  # of what was heard of the polarity, after a rest in which a wire may have been changed
CLEAR = 0.12  # the median height of the pairs' peaks, as a coherence, from which their lags are used
UNRELATED_LOOKS = 2  # until a channel is said to be unrelated, and is left out
NEVER = 2**31 - 1  # as the number of a frame


class Wiring:
    def __init__(self, setup: Setup, reports: Reports, inverted: Flags, can_rescale: bool) -> None:
        """Microphones that are known as `inverted` start so. `can_rescale`: the method can go on at another scale."""
        self._setup, self._reports, self._stated, self._can_rescale = setup, reports, inverted, can_rescale
        self._members = choose_sets(positions := setup.array.positions)
        every = [own[all_pairs(len(own))] for own in self._members]
        self._pairs, rows = np.unique(np.vstack(every), axis=0, return_inverse=True)
        self._rows = np.split(rows.ravel(), np.cumsum([len(own) for own in every])[:-1])
        self._has_pair = np.array([np.isin(np.arange(len(self._pairs)), own) for own in self._rows], np.float32)
        self._apart = pair_lengths(positions, self._pairs) > SAME_PLACE_M
        self._sets: dict[bytes, Neighbourhood] = {}
        # Microphones that face different ways do not hear the same.
        cones = hardware(setup.array).directivity
        self._hear_alike = cones is None or bool(np.ptp(cones.axes, axis=0).max() < 1e-6)
        self._has_a_body = setup.steering.curves is not None
        self.plan = Plan(setup.analysis, positions, self._pairs)

        streams, sets = reports.streams, len(self._members)
        self.found: dict[int, Conclusions] = {}  # of the streams in which a look has not been fine
        self.confirmed, self._on_a_body, self._has_rested, self._has_found = np.zeros((4, streams), bool)
        self._looks, self._next_frame, self.last_frame = np.zeros((3, streams), int)  # the frames that are listened to
        self.inverted, self._unrelated_looks = (
            np.zeros((streams, len(positions)), bool),
            np.zeros((streams, len(positions)), int),
        )
        self._evidence, self._weights = np.zeros((2, streams, len(self._pairs)))
        self._open, self._fine_looks = np.zeros((streams, sets), bool), np.zeros((streams, sets), int)
        self.restart(np.arange(streams))

    def restart(self, streams: Ints) -> None:
        for values in self.confirmed, self._has_rested, self._has_found, self._looks, self._next_frame:
            values[streams] = 0
        for values in self._unrelated_looks, self._evidence, self._weights, self._fine_looks:
            values[streams] = 0
        self.inverted[streams], self._on_a_body[streams] = self._stated, self._has_a_body
        self._open[streams], self.last_frame[streams] = True, NEVER
        self.found = {stream: found for stream, found in self.found.items() if self._has_found[stream]}

    def left_out(self, stream: int) -> Flags:
        unrelated = self._unrelated_looks[stream] >= UNRELATED_LOOKS
        return unrelated | self.found[stream].late if stream in self.found else unrelated

    def wake(self, streams: Ints, frames: Ints) -> None:
        """Something has changed, and is worth a look."""
        self._has_rested[streams] |= self._next_frame[streams] > frames
        self._next_frame[streams] = frames

    def hear(self, listener: KernelListener | NumpyListener, chunk: Chunk, dead: Flags) -> Iterator[tuple[int, int]]:
        """After each look that may have changed something, gives the stream and the number of the frame."""
        ends = np.minimum(chunk.first_frame + chunk.frames, self.last_frame)
        while len(streams := (self._next_frame < ends).nonzero()[0]):
            tasks, firsts = zeros_of(Task, len(streams)), np.maximum(self._next_frame, chunk.first_frame)[streams]
            tasks["stream"], tasks["frames"], tasks["skips"] = (
                streams,
                ends[streams] - firsts,
                self._has_rested[streams],
            )
            tasks["first_sample"] = (
                chunk.first_sample[streams] + (firsts - chunk.first_frame[streams]) * self.plan.sizes.step
            )
            tasks["first_frame"], tasks["look_every"] = firsts, np.where(self.confirmed[streams], LOOK_EVERY, 1)
            tasks = listener.listen(tasks)
            self._next_frame[streams], self._has_rested[streams] = firsts + tasks["frames"], False
            if len(ready := tasks[tasks["mass"] > 0]):
                streams = ready["stream"].astype(int)
                frames = self._next_frame[streams] - 1
                self._look(streams, frames, listener.look(ready), ready["mass"][:, None], dead[streams])
                notable = self._has_found[streams] | self._reports.have_spoken[streams]
                yield from zip(streams[notable].tolist(), frames[notable].tolist())

    def _look(self, streams: Ints, frames: Ints, looks: Looks, masses: Floats, dead: Flags) -> None:
        are_open, (upward, downward) = self._open[streams], looks.peaks.swapaxes(0, 1)
        pooled = are_open @ self._has_pair > 0
        lean = lean_of(upward[:, PeakPlane.HIGHEST], -downward[:, PeakPlane.HIGHEST]) * (pooled & self._apart)
        signs = self._check_polarity(streams, frames, lean, pooled)
        peaks, lean = np.where(signs[:, None] > 0, upward, downward), signs * lean
        delays_m, heights = (
            peaks[:, PeakPlane.CHOSEN_LAG] / self.plan.lags_per_m,
            peaks[:, PeakPlane.CHOSEN_HEIGHT] / masses,
        )
        self.confirmed[streams] |= 2 * (lean > 2).sum(axis=1) >= pooled.sum(axis=1)

        suspects = self._check_sharing(streams, frames, heights, dead)
        kept, levels_db = ~dead & (self._unrelated_looks[streams] == 0), _levels_db(looks.levels)
        doubts, undecided = np.zeros((2, *are_open.shape), bool)
        for index in np.flatnonzero(are_open.any(axis=0)).tolist():
            members, rows = self._members[index], self._rows[index]
            doubts[:, index] = are_open[:, index] & suspects[:, members].any(axis=1)
            for looking, own in _alike(np.flatnonzero(are_open[:, index]), kept[:, members]):
                among = looking[:, None], rows[own[all_pairs(len(members))].all(axis=1)]
                heard = delays_m[among], heights[among], levels_db[looking[:, None], members[own]]
                undecided[looking, index] = ~self._judge(index, streams[looking], members[own], *heard)
                doubts[looking, index] |= (lean[among] < -SURE_EACH).any(axis=1)
        for row in np.flatnonzero(self._has_found[streams]).tolist():
            doubts[row] |= are_open[row] & self._conclude(int(streams[row]), frames[row])
        self._plan_next(streams, doubts, undecided & ~doubts)

    def _plan_next(self, streams: Ints, doubts: Flags, undecided: Flags) -> None:
        """Of the sets that the sound could not judge, a large array tries only two again, which bounds the cost."""
        looks = self._looks[streams, None] + 1
        again = (doubts & (looks < MOST_LOOKS)) | (undecided & (undecided.cumsum(axis=1) <= 2) & (looks < LOOKS))
        again |= self._open[streams] & ~self.confirmed[streams, None] & (looks < LOOKS)
        rests = again.sum(axis=1) == 0
        self._looks[streams], self._open[streams] = looks[:, 0] * ~rests, again | rests[:, None]
        resting = streams[rests]
        self._next_frame[resting] += round(REST_S / self._setup.analysis.step_s)
        self._has_rested[resting] = True
        self._evidence[resting] *= REST_KEPT
        self._weights[resting] *= REST_KEPT

    def _check_polarity(self, streams: Ints, frames: Ints, lean: Floats, pooled: Flags) -> Floats:
        """Gives each pair's sign."""
        # A look counts by how much its pairs lean at all, so that a faint one does not water down a clear one.
        worth = np.sqrt((lean**2).sum(axis=1) / pooled.sum(axis=1))[:, None] * pooled
        self._evidence[streams] = sums = self._evidence[streams] * (1 - 0.1 * pooled) + worth * lean
        self._weights[streams] = weights = self._weights[streams] * (1 - 0.1 * pooled) + worth
        evidence = sums / (weights + 1e-12) * self._signs(streams)
        for row in np.flatnonzero(evidence.min(axis=1) <= -SURE_EACH):
            self._correct_polarity(int(streams[row]), frames[row], evidence[row])
        return self._signs(streams)

    def _correct_polarity(self, stream: int, frame: int, evidence: Floats) -> None:
        found, tied = find_inverted(len(self._stated), self._pairs, evidence)
        if not found.any():
            return
        self.inverted[stream] ^= found
        self._fine_looks[stream] = 0
        if stream in self.found:
            self.found[stream].forget_votes()
        text = "inverted polarity, corrected from here on; swap the signal's wires to mend it"
        if tied.any():
            text = "inverted polarity, or else as many others have it: the sound cannot say which. Flipping these "
            text += "gives the same tracks, and is done from here on"
        report, mended = self._reports.at(stream, frame), found & (self.inverted[stream] == self._stated)
        report.end("inverted-polarity", np.flatnonzero(mended))
        report.say_of(np.flatnonzero(found & ~mended), "inverted-polarity", text)

    def _signs(self, streams: Ints) -> Floats:
        inverted = self.inverted[streams]
        return 1.0 - 2 * (inverted[:, self._pairs[:, 0]] ^ inverted[:, self._pairs[:, 1]])

    def _check_sharing(self, streams: Ints, frames: Ints, heights: Floats, dead: Flags) -> Flags:
        """Gives the microphones that seem unrelated, but are not yet said to be."""
        unrelated, related = np.zeros((2, *dead.shape), bool)
        compared = self._open[streams] & ~self._on_a_body[streams, None] & self._hear_alike
        for index in np.flatnonzero(compared.any(axis=0)).tolist():
            members = self._members[index]
            own_unrelated, own_related = sharing(self._setup.array.positions[members], heights[:, self._rows[index]])
            unrelated[:, members] |= own_unrelated & compared[:, index, None]
            related[:, members] |= own_related & compared[:, index, None]
        before = self._unrelated_looks[streams]
        self._unrelated_looks[streams] = looks = (before + (unrelated & ~dead)) * ~related
        for row in np.flatnonzero(np.maximum(before, looks).max(axis=1) >= UNRELATED_LOOKS):
            report = self._reports.at(streams[row], frames[row])
            report.say_of(
                np.flatnonzero(looks[row] >= UNRELATED_LOOKS),
                "unrelated-channel",
                "no sound in common with the other microphones, and left out while that lasts. A processed channel, "
                f"static, rubbing or a cover does that; check {option_named('channels')}, and the microphone",
            )
            report.end("unrelated-channel", np.flatnonzero(related[row]))
        return (looks > 0) & (looks < UNRELATED_LOOKS)

    def _judge(
        self, index: int, streams: Ints, members: Ints, delays_m: Floats, heights: Floats, levels_db: Floats
    ) -> Flags:
        """One set, of which these members are kept. Says in which streams the sound could decide."""
        positions = self._setup.array.positions[members]
        if len(members) < 2 or np.ptp(positions, axis=0).max() < 1e-4:
            return np.zeros(len(streams), bool)
        if (one := self._sets.get(members.tobytes())) is None:
            self._sets = self._sets if len(self._sets) < 4 * len(self._members) + 16 else {}
            one = self._sets[members.tobytes()] = Neighbourhood(positions, self._setup)
        decided, on_a_body = np.sort(heights)[:, heights.shape[1] // 2] >= CLEAR, self._on_a_body[streams]
        # A neighbourhood in the body's shadow says nothing.
        rows = np.flatnonzero(decided & ~(on_a_body & bool(index)))
        are_fine, fits = one.judge(delays_m[rows], levels_db[rows], on_a_body[rows], self._has_a_body)
        fine = streams[rows[are_fine]]
        votes = dict.fromkeys(fine[self._has_found[fine]].tolist(), Fit("fine"))
        for stream, fit in (votes | {int(streams[rows[row]]): fit for row, fit in fits.items()}).items():
            self._conclusions_of(stream).vote(index, fit, members, one.radius_m)
        self._fine_looks[fine, index] += 1
        are_fine[list(fits)] = True
        decided[rows] = are_fine
        return decided

    def _conclusions_of(self, stream: int) -> Conclusions:
        if stream not in self.found:
            fine_looks = self._fine_looks[stream].clip(max=REMEMBERED).tolist()
            self.found[stream] = Conclusions(self._setup, self._reports.of(stream), fine_looks, self._can_rescale)
            self._has_found[stream] = True
        return self.found[stream]

    def _conclude(self, stream: int, frame: int) -> Flags:
        """Gives the sets whose last look showed something that is not yet settled."""
        found, pending = self.found[stream], self.found[stream].pending()
        self._reports.at(stream, frame)
        found.conclude()
        self._on_a_body[stream] = found.on_a_body
        if (fine_looks := found.only_fine_looks()) is not None:
            self._fine_looks[stream], self._has_found[stream] = fine_looks, False
            del self.found[stream]
        return pending


def _alike(rows: Ints, kept: Flags) -> Iterator[tuple[Ints, Flags]]:
    """Those of the rows that keep the same microphones, and which these are."""
    while len(rows):
        is_alike = (kept[rows] == kept[rows[0]]).all(axis=1)
        yield rows[is_alike], kept[rows[0]]
        rows = rows[~is_alike]


def _levels_db(levels: Floats) -> Floats:
    """(looks, microphones, 2): of the onsets' low bins, and of their high ones. 0 if they are not known."""
    weights = levels[:, -1:]
    return 20 / math.log(10) * levels[:, :-1] / weights.clip(1) * (weights.min(axis=2, keepdims=True) > 1)
