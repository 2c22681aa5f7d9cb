"""Faults of capture: each is named in the frames' warnings, and the bearing is right or admits its doubt."""

import numpy as np
import pytest
from programs import run
from scenes import WALLS, direction, heard, indoors, lines_of, ring, voice, with_hiss
from scipy import special

from gpuaslt import Box, Engine, InputError, MicArray

SEEDS, SQUARE, HEXAGON = [0, 1, 2], ring(4, 0.032), ring(6, 0.046)


def talk(positions, seed=0):
    return with_hiss(indoors(voice(4, seed), positions, 1.5 * direction(40 + 100 * seed, 15)))


def follow(positions, audio, pieces=1, **arguments):
    with Engine(MicArray(positions), 16000, **arguments) as engine:
        frames = [frame for block in np.array_split(audio, pieces) for frame in engine.process(block)] + engine.flush()
        assert engine.checks["warnings"] == [one for frame in frames for one in frame.to_dict()["warnings"]]
        return frames


def faults(frames):
    return [(one.kind, list(one.channels)) for frame in frames for one in frame.warnings]


def messages(frames):
    return " ".join(one.message for frame in frames for one in frame.warnings)


def bearings(frames):
    return [one.azimuth_deg % 360 for one in frames[-2].tracks]


def late(audio, samples):
    return np.column_stack([np.roll(channel, count) for channel, count in zip(audio.T, samples)])


@pytest.mark.parametrize("method", ["auto", "hsda"])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_rubbed_and_a_covered_microphone_are_left_out(seed, method):
    audio, noise = talk(HEXAGON, seed), np.random.default_rng(seed).standard_normal((2, 64000))
    audio[:, 1], audio[:, 4] = audio[:, 1] + 8 * audio.std() * noise[0], 0.1 * audio.std() * noise[1]
    frames = follow(HEXAGON, audio, method=method)
    assert faults(frames) == [("unrelated-channel", [1, 4])]
    assert bearings(frames) == pytest.approx([40 + 100 * seed], abs=5)


def test_a_channel_that_recovers_is_taken_back():
    audio = np.tile(talk(HEXAGON), (2, 1))
    audio[:48000, 1] += 20 * audio.std() * np.random.default_rng(0).standard_normal(48000)
    with Engine(MicArray(HEXAGON), 16000) as engine:
        engine.process(audio[:48000])
        assert engine._streams.shared.inspector.status_of(0).signs.tolist() == [1, 0, 1, 1, 1, 1]
        engine.process(audio[48000:])
        assert engine._streams.shared.inspector.status_of(0).signs.all()


@pytest.mark.parametrize("samples", [[0, 0, 1, 1, 0, 0], [0, 0, 0, 0, 40, 0], [3, 0, 0, 0, 0, 0]])
@pytest.mark.parametrize("seed", SEEDS)
def test_late_channels_are_named_with_the_cure_and_the_cure_works(seed, samples):
    audio, named = late(talk(HEXAGON, seed), samples), np.flatnonzero(samples).tolist()
    frames = follow(HEXAGON, audio)
    assert faults(frames) == [("late-channel", named)] and bearings(frames) == pytest.approx([40 + 100 * seed], abs=5)
    assert "--delays " + ",".join(f"{channel}:{samples[channel]}" for channel in named) in messages(frames)
    cured = follow(HEXAGON, audio, delays={channel: samples[channel] for channel in named})
    assert not faults(cured) and bearings(cured) == pytest.approx(
        bearings(follow(HEXAGON, talk(HEXAGON, seed))), abs=0.2
    )


def test_a_part_of_a_sample_is_made_up_for_however_the_audio_is_cut():
    audio, delays = talk(SQUARE), {1: 0.5, 2: -1.25}
    turns = np.outer(np.fft.rfftfreq(len(audio)), [0, 0.5, -1.25, 0])
    shifted = np.fft.irfft(np.fft.rfft(audio, axis=0) * np.exp(-2j * np.pi * turns), axis=0)
    frames, plain = follow(SQUARE, shifted, delays=delays), follow(SQUARE, audio)
    assert bearings(frames) == pytest.approx(bearings(plain), abs=0.2) and len(frames) == len(plain)
    assert frames == follow(SQUARE, shifted, 977, delays=delays)
    with pytest.raises(InputError, match="channel 7"):
        follow(SQUARE, audio, delays={7: 1})


def test_two_cards_in_one_file_are_pointed_to_fuse():
    positions = np.vstack([ring(4, 0.032, (-1, -1, 0)), ring(4, 0.032, (1, -1, 0))])
    audio = late(with_hiss(indoors(voice(4), positions, (0.3, 0.6, 0.4))), [0] * 4 + [48] * 4)
    frames = follow(positions, audio, region=Box((-2.8, -2.3, 0.4), (3, 2.5, 0.4)))
    # With one talker, a late card and a late stereo pair may fit equally well.
    assert faults(frames) in ([("separate-clocks", [4, 5, 6, 7])], [("late-channel", list(range(8)))])
    assert "gpuaslt fuse" in messages(frames)
    # From then on there is one track, which is never sure. It is less sure still just after a review has moved it.
    warned = next(index for index, frame in enumerate(frames) if frame.warnings)
    assert all(len(frame.tracks) == 1 for frame in frames[warned:])
    stds = np.array([frame.tracks[0].std for frame in frames[warned:]])
    assert stds[:, :2].min() >= 1 and np.median(stds, axis=0) == pytest.approx((1, 1, 0), abs=0.1)


def test_silence_is_said_but_not_a_quiet_start():
    assert faults(follow(SQUARE, np.zeros((8000, 4)))) == [("silence", [0, 1, 2, 3])]
    assert faults(follow(SQUARE, np.zeros((64000, 4)))[:-5]) == [("silence", [0, 1, 2, 3])]
    assert not faults(follow(SQUARE, np.vstack([np.zeros((32000, 4)), talk(SQUARE)])))
    frames = follow(SQUARE, np.pad(talk(SQUARE)[:, :2], [(0, 0), (0, 4)]), channels=[2, 3, 4, 5])
    assert faults(frames) == [("silence", [2, 3, 4, 5])] and "raw firmware" in messages(frames)


def test_shifted_slots_are_said_and_widen_the_std():
    frames = follow(HEXAGON, np.pad(talk(HEXAGON), [(0, 0), (2, 0)]), channels=range(6))
    assert ("unused-channels", [0, 1]) in faults(frames) and all(one.std[0] > 40 for one in frames[-1].tracks)


@pytest.mark.parametrize(("microphones", "width"), [(4, 6), (4, 8), (8, 6), (6, 7), (4, 4), (8, 8)])
def test_a_stream_that_is_read_with_another_width_is_said(microphones, width):
    audio = talk(ring(width, 0.046))
    stream = np.round(20000 * audio / abs(audio).max()).astype(np.int16).ravel()
    misread = stream[: len(stream) // microphones * microphones].reshape(-1, microphones)
    frames = follow(ring(microphones, 0.046), misread)
    assert (f"--stream-channels {width}" in messages(frames)) if width != microphones else not faults(frames)
    assert frames == follow(ring(microphones, 0.046), misread, 131)


def test_24_bits_in_32_are_said_and_a_raw_file_is_read(tmp_path):
    audio = talk(SQUARE)
    (np.round(2**22 * audio / abs(audio).max()).astype("<i4") & 0xFFFFFF).tofile(tmp_path / "take.raw")
    np.savetxt(tmp_path / "mics.csv", SQUARE, delimiter=",")
    command = "track", "take.raw", "--array", "mics.csv", "--rate", 16000
    assert "--format s24_32le" in run(*command, "--format", "s32le", cwd=tmp_path).stderr
    done = run(*command, "--format", "s24_32le", cwd=tmp_path)
    assert "warning" not in done.stderr and lines_of(done.stdout)[-1]["tracks"][0]["azimuth_deg"] == pytest.approx(
        40, abs=3
    )
    np.int16(20000 * audio / abs(audio).max()).tofile(tmp_path / "take.raw")
    assert lines_of(run(*command, cwd=tmp_path).stdout)[-1]["tracks"][0]["azimuth_deg"] == pytest.approx(40, abs=3)


@pytest.mark.parametrize("offset", [0, 0.2])
def test_blocks_of_zeros_are_gaps_and_not_clipping(offset):
    audio = talk(SQUARE)
    audio = (audio / abs(audio).max() + offset) * (np.arange(len(audio)) % 3900 < 3772)[:, None]
    frames = follow(SQUARE, audio)
    assert faults(frames) == [("gaps", [])] and bearings(frames) == pytest.approx([40], abs=5)


def test_ticks_on_all_channels_are_electrical_and_claps_from_overhead_are_not():
    ticks = np.random.default_rng(0).standard_normal(64000) * (np.arange(64000) % 2000 < 60)
    audio = talk(HEXAGON)
    frames = follow(HEXAGON, audio + 2 * audio.std() * np.roll(ticks, 700)[:, None])
    assert faults(frames) == [("electrical-noise", [])] and bearings(frames) == pytest.approx([40], abs=5)
    frames = follow(HEXAGON, with_hiss(indoors(ticks * (np.arange(64000) % 8000 < 60), HEXAGON, (0, 0, 1.2))))
    assert not faults(frames) and any(one.elevation_deg > 80 for frame in frames for one in frame.detections)


@pytest.mark.parametrize("seed", SEEDS)
def test_microphones_on_a_solid_ball_draw_no_warning(seed):
    radius, towards = 0.042, direction(40 + 100 * seed, 10)
    capsules = np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]) / 3**0.5
    size = np.maximum(2 * np.pi * np.fft.rfftfreq(64000, 1 / 16000) / 343 * radius, 0.01)[:, None]
    response = 0
    for order in range(14):  # a plane wave on a rigid sphere
        slope = special.spherical_jn(order, size, True) - 1j * special.spherical_yn(order, size, True)
        response += (
            (2 * order + 1) * 1j ** (order - 1) / (size**2 * slope) * special.eval_legendre(order, capsules @ towards)
        )
    frames = follow(radius * capsules, with_hiss(np.fft.irfft(np.fft.rfft(voice(4, seed))[:, None] * response, axis=0)))
    assert not faults(frames) and bearings(frames) == pytest.approx([40 + 100 * seed], abs=8)
    assert min(frames[-2].tracks[0].std[:2]) >= 2  # the scattering is not modelled


def test_swapped_channels_on_one_of_several_boards_are_named():
    audio = heard(voice(4), WALLS, (1.4, 0.6, 1.0), 16000)[:, [5, 1, 2, 3, 4, 0, *range(6, 24)]]
    assert ("channel-order", [0, 5]) in faults(follow(WALLS, audio, region=Box((0, 0, 0), (4, 3, 2.5))))


def checks_after(positions, *pieces):
    """The state after each piece of audio, and all faults."""
    with Engine(MicArray(positions), 16000) as engine:
        results = [(engine.process(piece), engine.checks["state"]) for piece in pieces]
    return [state for _, state in results], faults([frame for frames, _ in results for frame in frames])


def test_a_mute_that_ends_clears_the_state_and_is_said_again():
    speech, mute = talk(SQUARE), np.zeros((13 * 16000, 4))
    states, found = checks_after(SQUARE, speech, mute, speech[:16000], mute)
    assert states == ["ok", "fault", "ok", "fault"] and found == [("silence", [0, 1, 2, 3])] * 2


@pytest.mark.parametrize(
    ("kind", "spoil"),
    [
        ("dead-channel", lambda audio: audio * [1, 1, 0, 1]),
        ("duplicate-channel", lambda audio: audio[:, [0, 1, 2, 2]]),
        ("clipping", lambda audio: (30 * audio / audio.max()).clip(-1, 1)),
        ("gaps", lambda audio: audio * (np.arange(len(audio)) % 3900 < 3772)[:, None]),
        ("inverted-polarity", lambda audio: audio * [1, 1, -1, 1]),
    ],
)
def test_any_fault_that_ends_clears_the_state_and_is_said_again(kind, spoil):
    bad, good = spoil(np.tile(talk(SQUARE), (7, 1))), np.tile(talk(SQUARE), (20, 1))
    states, found = checks_after(SQUARE, bad[:64000], good, bad, bad, bad)
    assert (states[0], states[1], states[-1]) == ("fault", "ok", "fault")
    channels = next(channels for one, channels in found if one == kind)
    assert sum(one == kind and set(channels[:1]) <= set(others) for one, others in found) == 2


@pytest.mark.parametrize("threshold", [0.03, 0.1, 0.3])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_noise_gate_is_no_recorder_that_drops_blocks(seed, threshold):
    blocks = talk(SQUARE, seed).reshape(-1, 160, 4)
    gated = blocks * (blocks.std(axis=(1, 2), keepdims=True) > threshold * blocks.std())
    assert not faults(follow(SQUARE, gated.reshape(-1, 4)))


@pytest.mark.parametrize("seed", SEEDS)
def test_samples_that_wrap_round_are_said_and_loud_noise_is_not(seed):
    audio = talk(SQUARE, seed)
    wrapped = (audio / np.quantile(abs(audio), 0.98) + 1) % 2 - 1
    assert [kind for kind, _ in faults(follow(SQUARE, wrapped))] == ["overflow"]
    noise = np.random.default_rng(seed).uniform(-1, 1, audio.shape)
    in_bursts = noise * (np.arange(len(noise)) % 5000 < 2000)[:, None]
    assert not faults(follow(SQUARE, noise)) and "overflow" not in dict(faults(follow(SQUARE, in_bursts)))


@pytest.mark.parametrize(("share", "size"), [(1, 0.3), (0.002, 5), (0.02, 1)])
@pytest.mark.parametrize("seed", SEEDS)
def test_static_on_one_channel_is_named(seed, share, size):
    with_pauses = np.r_[voice(2.5, seed), voice(2.5, seed, 1), voice(3, seed, 1)]
    audio, rng = with_hiss(indoors(with_pauses, SQUARE, 1.5 * direction(40, 15))), np.random.default_rng(seed)
    audio[:, 2] += size * audio.std() * rng.standard_normal(len(audio)) * (rng.random(len(audio)) < share)
    assert faults(follow(SQUARE, audio)) in ([("static", [2])], [("unrelated-channel", [2])])


@pytest.mark.parametrize("seed", SEEDS)
def test_a_microphone_beside_a_motor_has_no_static(seed):
    positions, motor = ring(4, 0.13), np.random.default_rng(seed).standard_normal(96000)
    audio = heard(motor, positions, place := positions[seed] + (0, 0, 0.03), 16000)
    assert not faults(follow(positions, with_hiss(0.001 * audio / np.linalg.norm(positions - place, axis=1))))


@pytest.mark.parametrize("positions", [ring(6, 0.046), ring(8, 0.08), MicArray.load("uma-16").positions])
@pytest.mark.parametrize(("distance", "elevation"), [(0.09, 35), (0.12, 60), (0.2, 20), (0.15, 85)])
def test_a_talker_who_leans_over_the_array_draws_no_warning(positions, distance, elevation):
    assert not faults(follow(positions, with_hiss(indoors(voice(4), positions, distance * direction(70, elevation)))))
