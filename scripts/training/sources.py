"""What sounds in a call: talk, music, tones and noise, each of about unit power."""

from collections.abc import Sequence

import numpy as np
import soxr
from numpy.random import Generator

from echocancel.numerics.arrays import Singles
from training import effects as fx
from training import tones
from training.corpus import RATE, Corpus

SECONDS = 12
COUNT = SECONDS * RATE
TIME_S = np.arange(COUNT, dtype=np.float32) / RATE


class Sources:
    def __init__(self, corpus: Corpus, rng: Generator) -> None:
        self.corpus, self.rng = corpus, rng

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def pick(self, clips: list[Singles]) -> Singles:
        return clips[self.rng.integers(len(clips))]

    def draw(self, clips: list[Singles]) -> Singles:
        """A longer one is drawn more often, but not in proportion."""
        weights = np.array([len(clip) for clip in clips]) ** 0.75
        return clips[self.rng.choice(len(weights), p=weights / weights.sum())]

    def part(self, clip: Singles, count: int) -> Singles:
        """From anywhere in `clip`, which repeats."""
        at = self.rng.integers(len(clip))
        return np.concatenate((clip[at:][:count], np.resize(clip[:count], count)))[
            :count
        ]

    def recording(self, clip: Singles, slowest: float, fastest: float) -> Singles:
        """Another speed and colour make another voice of it."""
        speed = round(fx.spread(self.rng, slowest, fastest), 2)
        part = self.part(clip, int(COUNT * speed) + 9)
        sound = soxr.resample(part, speed, 1, "MQ")[:COUNT]
        colour = fx.equaliser(
            self.rng, self.rng.uniform(1, 5), tilt_db=self.rng.uniform(-2, 2)
        )
        return fx.unit(fx.convolve(sound, colour))

    def speech(self) -> Singles:
        talk = self.recording(self.draw(self.corpus.voices), 0.82, 1.25)
        if self.chance(0.5):  # most recordings are dull beside a good microphone's
            treble = fx.equaliser(self.rng, 3, self.rng.uniform(4000, 8000), tilt_db=3)
            talk += fx.gain(self.rng, -8, 15) * fx.convolve(talk, treble)
        if self.chance(0.35):  # and few are silent between their words
            level = fx.envelope(fx.unit(talk), 0.02) / fx.gain(self.rng, -32, -20)
            talk *= np.minimum(level, 1) ** 3
        swell = self.rng.uniform(0, 0.2) * fx.wander(self.rng, COUNT, 2)
        return fx.unit(talk * 10**swell)

    def music(self) -> Singles:
        tracks = (self.pick(self.corpus.music) for _ in range(2))
        return fx.unit(sum(self.recording(track, 0.6, 1.6) for track in tracks))

    def turns(self, talk_s: float, pause_s: float) -> Singles:
        """1 while a side talks, with soft edges."""
        lengths_s = self.rng.uniform(0.15, 1.85, (12, 2)) * [talk_s, pause_s]
        edges_s = np.cumsum(lengths_s) - self.rng.uniform(0, talk_s + pause_s)
        talking = np.searchsorted(edges_s, TIME_S) % 2 == 0
        return fx.envelope(talking.astype(np.float32), 0.015) ** 2

    def words(self, starts_s: list[float]) -> Singles:
        talk, rng = self.speech(), self.rng
        loud = np.flatnonzero(fx.envelope(talk, 0.05)[RATE:-RATE] > 0.7) + RATE
        words = []
        for _ in starts_s:
            count = int(rng.uniform(0.15, 0.8) * RATE)
            at = rng.choice(loud) - rng.integers(count) if len(loud) else RATE
            edges = np.hanning(count) ** rng.uniform(0.15, 0.6)
            words.append(fx.unit(talk[at : at + count] * edges) * fx.gain(rng, -4, 4))
        return _placed(words, starts_s)

    def signals(self, starts_s: list[float], keyed: bool) -> Singles:
        """Telephone digits if `keyed`, and else alarms."""
        if not keyed and self.corpus.alarms and self.chance(0.3):
            alarm = self.recording(self.pick(self.corpus.alarms), 0.7, 1.4)
            return alarm * self.turns(3, 2)
        make = tones.digits if keyed else tones.beeps
        pieces = [
            (start_s + late_s, sound)
            for start_s in starts_s[: None if keyed else 3]
            for late_s, sound in make(self.rng)
        ]
        times_s, sounds = zip(*pieces, strict=True)
        return _placed(sounds, times_s)

    def knocks(self, count: int, low_db: float, high_db: float) -> Singles:
        """Their peaks lie in that range."""
        rng = self.rng
        sounds = [self.pick(self.corpus.sounds)[:RATE] for _ in range(count)]
        sounds = [fx.gain(rng, low_db, high_db) * x / abs(x).max() for x in sounds]
        return _placed(sounds, rng.uniform(0, SECONDS - 1, count))

    def hiss(self) -> Singles:
        rng = self.rng
        colour = fx.equaliser(
            rng, 4, fx.spread(rng, 20, 200), tilt_db=rng.uniform(-7, 1)
        )
        noise = fx.unit(fx.convolve(fx.white(rng, COUNT), colour))
        if self.chance(0.25):
            swell = fx.wander(rng, COUNT, fx.spread(rng, 0.3, 8))
            noise *= 10 ** (rng.uniform(0, 0.25) * swell)
        if self.chance(0.15):
            cycles = rng.choice([50, 60, 100, 120, rng.uniform(100, 3000)]) * TIME_S % 1
            noise += fx.gain(rng, -15, 5) * np.sin(2 * np.pi * cycles).astype(
                np.float32
            )
        return noise

    def crowd(self) -> Singles:
        """Distant talkers, some clatter, and perhaps music."""
        rng, talk = self.rng, np.zeros(COUNT, np.float32)
        for _ in range(int(fx.spread(rng, 5, 30))):
            voice = self.part(self.draw(self.corpus.voices), COUNT)
            talk += fx.gain(rng, -12, 0) * fx.unit(voice)
        talk = fx.unit(talk) + self.knocks(rng.integers(20), -5, 15)
        for _ in range(rng.integers(1, 4) * self.chance(0.4)):
            tune = tones.sung(rng, tones.melody(rng, SECONDS), TIME_S)
            talk += fx.gain(rng, -15, -3) * (tune if self.chance(0.6) else self.music())
        talk = fx.convolve(talk, fx.room(rng, rng.uniform(0.4, 1), rng.uniform(-12, 0)))
        return fx.unit(fx.convolve(talk, fx.equaliser(rng, 4)))

    def recorded_noise(self) -> Singles:
        if not self.corpus.noises:
            return self.hiss()
        return self.recording(self.draw(self.corpus.noises), 0.7, 1.4)

    def noise(self, lively: bool) -> Singles:
        """A `lively` place seldom has a steady hiss alone."""
        if self.chance(0.15 if lively else 0.55):
            return self.hiss()
        noise = self.crowd() if self.chance(0.4) else self.recorded_noise()
        if self.chance(0.4):
            noise += fx.gain(self.rng, -15, 0) * self.recorded_noise()
        return fx.unit(noise + fx.gain(self.rng, -35, 0) * self.hiss())


def _placed(sounds: Sequence[Singles], starts_s: Sequence[float]) -> Singles:
    track = np.zeros(COUNT, np.float32)
    for sound, start_s in zip(sounds, starts_s, strict=True):
        place = track[int(start_s * RATE) :][: len(sound)]
        place += sound[: len(place)]
    return track
