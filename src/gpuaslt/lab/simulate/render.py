"""From a scene to its audio and its truth."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile
from scipy import signal
from scipy.ndimage import uniform_filter1d

from ..._types import Floats, Ints
from ...errors import OutputError
from ...geometry.array import hardware
from ...geometry.body import Ball
from ...geometry.pose import turned_and_moved
from ...geometry.vectors import lengths
from ...io.write.files import MAKER, check_outputs, is_simulated_audio, make_folder, replacing
from ..evaluate.truth import Truth
from .room import LEAD, OVERSAMPLING, arrival_gains
from .scene import Scene, Talker
from .voices import recorded_voice, synthetic_voice

TRUTH_STEP_S = 0.01
ACTIVE_LEVEL, ACTIVE_WINDOW_S = 0.3, 0.08  # of the talker's own mean level
FADE_S = 0.01
# A walker's reflections are cross-faded between places this far apart: the first few images, and then the rest.
EARLY_IMAGES, EARLY_STEP_M, LATE_STEP_M = 300, 0.05, 1.0
DIRECT_STEP_M = 0.02  # the same for the direct sound on a body
TURN_ARM_M = 0.5
PATH_STEP = 64  # samples between the points at which a walker's direct path is worked out
FILES = ("audio.wav", "mics.csv", "truth.json")


def render(scene: Scene) -> tuple[Floats, Truth]:
    """(samples, channels) float32 audio that peaks at 0.5: the microphones, and then each loudspeaker's reference."""
    samples, (for_noise, *for_voices) = (
        round(scene.seconds * scene.sample_rate),
        np.random.default_rng(scene.seed).spawn(1 + len(scene.talkers)),
    )
    voices = [_voice(scene, talker, samples, rng) for talker, rng in zip(scene.talkers, for_voices)]
    audio, cells = np.zeros((len(scene.array), samples), np.float32), scene.room.cells()
    for talker, voice in zip(scene.talkers, voices):
        voice = np.pad(voice, (round((talker.plays_after_s or 0) * scene.sample_rate), 0))[:samples]
        voice *= np.float32(10 ** (talker.level_db / 20))
        if _travel_m(scene, talker):
            if hardware(scene.array).steering:
                _add_images(scene, talker, voice, cells[:1], DIRECT_STEP_M, audio)
            else:
                _add_direct(scene, talker, voice, audio)
            _add_images(scene, talker, voice, cells[1:EARLY_IMAGES], EARLY_STEP_M, audio)
            _add_images(scene, talker, voice, cells[EARLY_IMAGES:], LATE_STEP_M, audio)
        else:
            _add_images(scene, talker, voice, cells, 1.0, audio)
    noise_level = np.float32((np.sqrt(np.vecdot(audio, audio).mean() / samples) or 1.0) * 10 ** (-scene.snr_db / 20))
    for channel in audio:
        channel += noise_level * for_noise.standard_normal(samples, np.float32)
    audio *= 0.5 / max(audio.max(), -audio.min())
    people = [at for at, talker in enumerate(scene.talkers) if talker.plays_after_s is None]
    references = [0.5 * voice / (abs(voice).max() or 1) for at, voice in enumerate(voices) if at not in people]
    truth = _truth(replace(scene, talkers=[scene.talkers[at] for at in people]), [voices[at] for at in people])
    return np.ascontiguousarray(np.vstack([audio, *references]).T if references else audio.T), truth


def write_scene(scene: Scene, folder: Path) -> None:
    audio_path, array_path, truth_path = [folder / name for name in FILES]
    make_folder(folder)
    # A geometry or a truth is known for an earlier scene's by its form, and by the simulated audio beside it.
    forms = {array_path: r"x \(m\),y \(m\),z \(m\)\n(-?\d+\.\d{6}[,\n])+", truth_path: r'\{"room": .*'}
    alike = [path for path, form in forms.items() if _has_the_form(path, form)]
    earlier = [audio_path, *alike] if is_simulated_audio(audio_path) else []
    check_outputs([audio_path, array_path, truth_path], scene.files, [audio_path], earlier)
    audio, truth = render(scene)
    with replacing(audio_path) as scratch:
        try:
            with soundfile.SoundFile(scratch, "w", scene.sample_rate, audio.shape[1], "PCM_24") as file:
                file.comment = MAKER
                file.write(audio)
        except soundfile.LibsndfileError as error:
            raise OutputError(error.error_string) from error
    if isinstance(hardware(scene.array).steering, Ball | None):  # the other kinds have no positions to speak of
        with replacing(array_path) as scratch:
            np.savetxt(scratch, scene.array.positions, "%.6f", ",", header="x (m),y (m),z (m)", comments="")
    with replacing(truth_path) as scratch:
        scratch.write_text(truth.to_json())


def _has_the_form(path: Path, form: str) -> bool:
    return path.is_file() and bool(re.fullmatch(form, path.read_text(errors="replace")))


def _voice(scene: Scene, talker: Talker, samples: int, rng: np.random.Generator) -> Floats:
    rate = scene.sample_rate
    voice = (
        recorded_voice(talker.speech, samples, rate)
        if talker.speech
        else synthetic_voice(samples, rate, talker.pitch_hz or rng.uniform(100, 230), rng)
    )
    voice, times = voice / (voice.std() or 1.0), np.arange(samples) / rate
    for start, end in talker.pauses:
        voice *= np.clip(np.maximum(start - times, times - end) / FADE_S, 0, 1)
    return voice.astype(np.float32)


def _travel_m(scene: Scene, talker: Talker) -> float:
    """Of the talker and of the array. A turn counts as the way of a point that is TURN_ARM_M from its middle."""
    microphones = scene.microphones_at(np.zeros(1) if scene.poses is None else np.arange(0, scene.seconds, 0.05))
    centres = microphones.mean(axis=1, keepdims=True)
    arms = centres + (microphones - centres) * max(TURN_ARM_M / lengths(microphones - centres).max(), 1)
    return float(talker.walked_m[-1] + lengths(np.diff(arms, axis=0)).sum(axis=0).max())


def _add_images(scene: Scene, talker: Talker, voice: Floats, cells: Ints, step_m: float, audio: Floats) -> None:
    steps, samples = int(np.ceil(_travel_m(scene, talker) / step_m)), len(voice)
    shares = np.linspace(0, 1, steps + 1)
    places = zip(talker.at(shares), scene.poses_at(shares * scene.seconds))
    for step, (position, pose) in enumerate(places if len(cells) else []):
        first, last = (
            (max(-(-(step - 1) * samples // steps), 0), min((step + 1) * samples // steps, samples))
            if steps
            else (0, samples)
        )
        # Reverberation from two places is unrelated, so it is the powers of the fades that must sum to one.
        fade = np.cos(np.pi / 2 * (np.arange(first, last) * steps / samples - step)).astype(np.float32)
        fade **= 2 if step_m == DIRECT_STEP_M else 1  # but the direct sound is the same
        if not (piece := voice[first:last] * fade).any():
            continue
        array = scene.array if scene.poses is None else turned_and_moved(scene.array, pose.facing, pose.centre)
        responses = scene.room.responses(position, array, scene.sample_rate, cells)
        for at in range(0, len(responses), 16):
            heard = signal.oaconvolve(responses[at : at + 16], piece[None], axes=1)[:, max(LEAD - first, 0) :]
            start = max(first - LEAD, 0)
            audio[at : at + 16, start : start + heard.shape[1]] += heard[:, : samples - start]


def _add_direct(scene: Scene, talker: Talker, voice: Floats, audio: Floats) -> None:
    """The direct path follows the walker sample by sample, with its Doppler shift."""
    fine = np.pad(signal.resample_poly(voice, OVERSAMPLING, 1, window=("kaiser", 8.0)), 1)
    sent, received = np.arange(-PATH_STEP, len(voice) + PATH_STEP, PATH_STEP), np.arange(len(voice))
    places = talker.at(sent / len(voice))
    for microphone, position in enumerate(scene.microphones_at(sent / scene.sample_rate).swapaxes(0, 1)):
        paths = lengths(places - position)
        arrivals = sent + paths * scene.sample_rate / scene.room.speed_of_sound
        ticks = np.clip(np.interp(received, arrivals, sent * OVERSAMPLING + 1.0), 0, len(fine) - 2)
        whole = ticks.astype(np.intp)
        gains = np.interp(received, arrivals, arrival_gains(scene.array, microphone, places - position, paths))
        audio[microphone] += gains * (fine[whole] + (ticks - whole) * (fine[whole + 1] - fine[whole]))


def _truth(scene: Scene, voices: list[Floats]) -> Truth:
    times = np.arange(0, scene.seconds - 1e-9, TRUTH_STEP_S)
    window, at = int(ACTIVE_WINDOW_S * scene.sample_rate), (times * scene.sample_rate).astype(int)
    active = [
        uniform_filter1d(voice.astype(float) ** 2, window).take(at, mode="clip") > ACTIVE_LEVEL**2 for voice in voices
    ]
    centres = np.array(
        [one.mean(axis=0) for one in scene.microphones_at(times if scene.poses is not None else times[:1])]
    )
    positions = np.reshape([talker.at(times / scene.seconds) for talker in scene.talkers], (-1, len(times), 3))
    return Truth(
        None if scene.directions else scene.room.size,
        centres[0],
        TRUTH_STEP_S,
        positions - (centres - centres[0]) * scene.directions,  # directions are from where the array then is
        np.reshape(active, (-1, len(times))).astype(bool),
    )
