"""Compares our AMR-WB with the reference libraries by wideband PESQ. See scripts/codec-quality."""

import argparse
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import fmean

import numpy as np
from numpy.typing import NDArray
from pesq import pesq

Samples = NDArray[np.int16]

RATE = 16_000
LENGTH = 8 * RATE
"""Samples in each recording."""
DELAY = 95
"""Samples by which the codec delays speech."""
TOLERANCE = 0.1
RATES = ["6.60", "8.85", "12.65", "14.25", "15.85", "18.25", "19.85", "23.05", "23.85"]
SPEAKERS = [
    "usr/share/asterisk/sounds/en_*/vm-*.g722",
    "usr/share/asterisk/sounds/fr_*/vm-*.g722",
    "usr/share/asterisk/sounds/it_*/vm-*.g722",
    "usr/share/asterisk/sounds/ru_*/vm-*.g722",
    "usr/share/pocketsphinx/test/data/librivox/*.wav",
    "usr/share/pocketsphinx/test/data/cards/*.wav",
    "usr/share/codec2/raw/speech_orig_16k.wav",
]
PATHS = [("reference", "reference"), ("ours", "ours"), ("ours", "reference"), ("reference", "ours")]


def at_half_scale(speech: Samples) -> Samples:
    """Puts the peak at -6 dB. The reference encoder does badly near full scale."""
    exact = speech.astype(np.float64)
    scaled: Samples = (exact * (16_384 / np.abs(exact).max())).round().astype(np.int16)
    return scaled


def read_speaker(files: list[Path], recordings: int) -> list[Samples]:
    """Joins one speaker's files, and cuts up to `recordings` of equal length from them."""
    speech: Samples = np.zeros(0, np.int16)
    for file in files:
        if len(speech) >= recordings * LENGTH:
            break
        command = ["ffmpeg", "-v", "error", "-i", str(file), "-ar", str(RATE), "-f", "s16le", "-"]
        speech = np.append(speech, np.frombuffer(subprocess.check_output(command), np.int16))
    count = min(recordings, len(speech) // LENGTH)
    return [at_half_scale(speech[at * LENGTH : (at + 1) * LENGTH]) for at in range(count)]


def read_corpus(root: Path) -> list[Samples]:
    """Each speaker's recordings, and then some that are quiet, noisy or of two people at once."""
    speakers = [read_speaker(sorted(root.glob(pattern)), 3) for pattern in SPEAKERS]
    firsts = [recordings[0].astype(np.float64) for recordings in speakers]
    noise = np.random.default_rng(1).standard_normal(LENGTH)
    quiet = [speech / 10 for speech in firsts[::3]]
    noisy = [speech + noise * speech.std() / 30 for speech in firsts[1::2]]
    mixed = [(one + other) / 2 for one, other in zip(firsts[:3], firsts[4:], strict=True)]
    altered = [speech.clip(-32768, 32767).astype(np.int16) for speech in quiet + noisy + mixed]
    return [recording for recordings in speakers for recording in recordings] + altered


def score(command: list[str], numbered: tuple[int, Samples]) -> float:
    """PESQ of one recording after the codec. Its number seeds the choice of lost frames."""
    number, speech = numbered
    coded = subprocess.check_output([*command, str(number)], input=speech.tobytes())
    return float(pesq(RATE, speech[:-DELAY], np.frombuffer(coded, np.int16)[DELAY:], "wb"))


def main() -> int:
    """Prints a table of mean scores. Fails if one is too far below the reference's."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("transcode", help="the built example of that name")
    parser.add_argument("corpus", type=Path, help="where the packages of speech are unpacked")
    parser.add_argument("--rates", nargs="+", choices=RATES, default=["12.65", "23.85"])
    parser.add_argument("--losses", nargs="+", type=int, default=[0, 3, 10], help="in percent")
    arguments = parser.parse_args()
    corpus = list(enumerate(read_corpus(arguments.corpus)))
    print(f"Mean wideband PESQ of {len(corpus)} recordings of {LENGTH // RATE} s.\n")
    names = [f"{encoder} to {decoder}" for encoder, decoder in PATHS]
    print("| kbit/s | Loss |", " | ".join(names), "| Worst recording, ours less reference |")
    print("| --- " * (len(PATHS) + 3) + "|")
    shortfall = 0.0
    with ProcessPoolExecutor() as pool:
        for rate in arguments.rates:
            for loss in arguments.losses:
                condition = [str(RATES.index(rate)), str(loss)]
                commands = [[arguments.transcode, *path, *condition] for path in PATHS]
                scores = [list(pool.map(partial(score, command), corpus)) for command in commands]
                means = [fmean(column) for column in scores]
                worst = min(ours - theirs for theirs, ours in zip(*scores[:2], strict=True))
                cells = " | ".join(f"{mean:.2f}" for mean in means)
                print(f"| {rate} | {loss} % | {cells} | {worst:+.2f} |", flush=True)
                shortfall = max(shortfall, means[0] - min(means))
    return int(shortfall > TOLERANCE)


if __name__ == "__main__":
    sys.exit(main())
