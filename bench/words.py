"""The word error rate of gpuaslt's turns, beside that of the best microphone: python bench/words.py [MEETINGS]

Three synthetic voices (Piper) take turns around a ring of 4, in a room with a T60 of 0.4 s. openai/whisper-tiny
transcribes. The microphone is told when each turn is and whose, and the best of the four counts. gpuaslt is told
nothing, and its sources are matched to the talkers as suits it best. It needs: pip install transformers torch piper-tts
jiwer
"""

import re
import sys
import tempfile
from importlib import import_module
from pathlib import Path

from common import hardware, ring, table, take

import jiwer
import numpy as np
import soundfile
from huggingface_hub import hf_hub_download
from piper import PiperVoice, SynthesisConfig
from scipy.optimize import linear_sum_assignment
from scipy.signal import resample_poly

import gpuaslt
from gpuaslt._types import Floats

RATE, SEATS_M, LOUDSPEAKER_M, LEAST_CONFIDENCE = 16000, 1.2, 0.3, 0.5
MEETINGS = int(sys.argv[1]) if sys.argv[1:] else 3
VOICES = ("en_US/ljspeech/medium", "en_US/john/medium", "en_GB/cori/high")
SENTENCES = (
    "The new windows will be delivered early next week.",
    "I think we should paint the kitchen before they arrive.",
    "That would leave very little money for the garden.",
    "We could always ask the neighbours to help with the fence.",
    "They are away on holiday until the end of the month.",
    "Then let us begin with the roof and decide later.",
)
FAR_END = [
    "Good morning, and thank you all for joining this call from so many places.",
    "Our sales have grown in every region, although the weather was against us.",
    "Please remember to send me your figures by Friday afternoon at the latest.",
    "After that we shall look at the plans for the coming spring and summer.",
]
SCRIPT = [(at % len(VOICES), sentence) for at, sentence in enumerate(SENTENCES)]
# transformers would take kernels.py, beside this file, for a package of that name.
sys.path.remove(str(Path(__file__).resolve().parent))
recognise = import_module("transformers").pipeline("automatic-speech-recognition", "openai/whisper-tiny")


def spoken(voice: str, sentences: list[str]) -> list[Floats]:
    name = f"{voice[:2]}/{voice}/{voice.replace('/', '-')}.onnx"
    model, settings = (hf_hub_download("rhasspy/piper-voices", name + ending) for ending in ("", ".json"))
    speaker, steady = PiperVoice.load(model, settings), SynthesisConfig(noise_scale=0, noise_w_scale=0)
    clips = [np.concatenate([one.audio_float_array for one in speaker.synthesize(text, steady)]) for text in sentences]
    return [resample_poly(clip / clip.std(), RATE, speaker.config.sample_rate) for clip in clips]


def meeting(
    clips: list[Floats], overlap_s: float, seed: int, far_end: Floats | None = None
) -> tuple[gpuaslt.MicArray, Floats, list[slice]]:
    """The array, its audio, and the samples of each turn. A `far_end` is played 10 dB louder, and is channel 4."""
    turns, start = [], RATE // 2
    for clip in clips:
        turns.append(slice(start, start + len(clip)))
        start += len(clip) - round(overlap_s * RATE)
    dry = np.zeros((len(VOICES), turns[-1].stop + RATE))
    for (talker, _), turn, clip in zip(SCRIPT, turns, clips):
        dry[talker, turn] += 0.05 * clip
    rng, array = np.random.default_rng(seed), ring(4, 0.032, (2.5, 2.2, 0.8))
    azimuths = np.radians(rng.uniform(0, 360) + np.cumsum(rng.uniform(60, 130, len(VOICES))))
    with tempfile.TemporaryDirectory() as folder:
        talkers = []
        for talker, azimuth in enumerate(azimuths):
            soundfile.write(path := Path(folder) / f"{talker}.wav", dry[talker], RATE, "FLOAT")
            seat = 2.5 + SEATS_M * np.cos(azimuth), 2.2 + SEATS_M * np.sin(azimuth), 1.2
            talkers.append({"position": seat, "speech": str(path)})
        if far_end is not None:
            soundfile.write(path := Path(folder) / "far.wav", 0.05 * np.resize(far_end, dry.shape[1]), RATE, "FLOAT")
            # A talker's level is a mean over the meeting, of which each speaks a third.
            level_db = 10 + 10 * np.log10(len(VOICES)) + 20 * np.log10(LOUDSPEAKER_M / SEATS_M)
            place = {"position": (2.5 + LOUDSPEAKER_M, 2.2, 0.8), "speech": str(path), "level_db": level_db}
            talkers.append(place | {"reference": True, "delay_s": 0.08})
        keys = {"t60": 0.4, "snr_db": 25, "seconds": dry.shape[1] / RATE, "directions": True, "seed": seed}
        return array, take(array, (5.5, 4.5, 2.8), talkers, **keys).audio, turns


def plain(text: str) -> str:
    return " ".join(re.findall("[a-z']+", text.lower().replace("neighbors", "neighbours")))


def word_errors(pieces: list[tuple[int, Floats]]) -> int:
    """Of each talker's joined words, against the source that fits best (cpWER)."""
    heard: dict[int, str] = {}
    for source, audio in pieces:
        text = recognise(np.float32(audio), generate_kwargs={"language": "en", "max_new_tokens": 40, "num_beams": 1})
        heard[source] = f"{heard.get(source, '')} {text['text']}"
    said = [" ".join(sentence for who, sentence in SCRIPT if who == talker) for talker in range(len(VOICES))]

    def errors(truth: str, found: str) -> int:
        if not truth:
            return len(found.split())
        edits = jiwer.process_words(truth, found)
        return edits.substitutions + edits.deletions + edits.insertions

    # Each side is padded, so that a source with no talker, or a talker with no source, counts in full.
    truths, founds = [*said, *[""] * len(heard)], [*heard.values(), *[""] * len(said)]
    costs = np.array([[errors(plain(truth), plain(found)) for found in founds] for truth in truths])
    return int(costs[linear_sum_assignment(costs)].sum())


by_voice = [iter(spoken(voice, [text for who, text in SCRIPT if who == at])) for at, voice in enumerate(VOICES)]
clips, rows = [next(by_voice[talker]) for talker, _ in SCRIPT], []
for overlap_s in -0.4, 1.2:
    counts = []
    for seed in range(1000, 1000 + MEETINGS):
        array, audio, turns = meeting(clips, overlap_s, seed)
        own = [min(word_errors([(who, channel[turn]) for (who, _), turn in zip(SCRIPT, turns)]) for channel in audio.T)]
        for hindsight in False, True:
            found = gpuaslt.locate(audio, RATE, array=array, separate=True, hindsight=hindsight, progress=False).turns()
            own.append(word_errors([(one.source, one.audio) for one in found if one.confidence >= LEAST_CONFIDENCE]))
        counts.append(own)
    rates = np.mean(counts, axis=0) / len(plain(" ".join(SENTENCES)).split())
    rows.append([f"{overlap_s} s" if overlap_s > 0 else "None", *(f"{rate:.0%}" for rate in rates)])
print(f"{hardware()}; {MEETINGS} meetings\n")
print(table(["Overlap", "Best microphone", "gpuaslt's turns", "With hindsight"], rows))

far_end, counts = np.concatenate(spoken(VOICES[1], FAR_END)), []
for seed in range(1000, 1000 + MEETINGS):
    array, audio, _ = meeting(clips, -0.4, seed, far_end)
    options = {"array": array, "channels": range(4), "separate": True, "progress": False}
    results = [gpuaslt.locate(audio, RATE, reference=reference, **options).turns() for reference in ([], [4])]
    counts.append(
        [
            word_errors([(one.source, one.audio) for one in found if one.confidence >= LEAST_CONFIDENCE])
            for found in results
        ]
    )
rates = np.mean(counts, axis=0) / len(plain(" ".join(SENTENCES)).split())
print(
    "\n"
    + table(["Far end", "Without the reference", "With it"], [["10 dB louder", *(f"{rate:.0%}" for rate in rates)]])
)
