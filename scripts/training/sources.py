"""What sounds in a call: talk, music, tones and noise, each of about unit power."""

import numpy as np
import soxr
from numpy.random import Generator

from echocancel.numerics.arrays import Singles
from training import effects as fx
from training.corpus import RATE, Corpus

SECONDS = 12
COUNT = SECONDS * RATE
TIME_S = np.arange(COUNT, dtype=np.float32) / RATE
_ROWS_HZ, _COLUMNS_HZ = (697, 770, 852, 941), (1209, 1336, 1477, 1633)


class Sources:
    def __init__(self, corpus: Corpus, rng: Generator) -> None:
        self.corpus, self.rng = corpus, rng

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def pick(self, clips: list[Singles]) -> Singles:
        return clips[self.rng.integers(len(clips))]

    def voice(self) -> Singles:
        """One with more audio is drawn more often, but not in proportion."""
        weights = np.sqrt([len(voice) for voice in self.corpus.voices])
        return self.corpus.voices[
            self.rng.choice(len(weights), p=weights / sum(weights))
        ]

    def recording(self, clip: Singles, slowest: float, fastest: float) -> Singles:
        """From anywhere in `clip`; another speed makes another voice of it."""
        speed = fx.spread(self.rng, slowest, fastest)
        at = self.rng.integers(len(clip)) + np.arange(int(COUNT * speed) + 9)
        sound = soxr.resample(clip.take(at, mode="wrap"), speed, 1, "MQ")[:COUNT]
        colour = fx.equaliser(self.rng, 3.5, tilt_db=self.rng.uniform(-2, 2))
        return fx.unit(fx.convolve(sound, colour))

    def speech(self) -> Singles:
        talk = self.recording(self.voice(), 0.8, 1.3)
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

    def tones(self, starts_s: list[float]) -> Singles:
        """Telephone digits, alone or in runs, or else beeps and whistles."""
        rng, keyed = self.rng, self.chance(0.75)
        tones, times_s = [], []
        for start_s in starts_s:
            length_s = fx.spread(rng, 0.04, 0.2 if keyed else 1.5)
            time_s = np.arange(int(length_s * RATE)) / RATE
            for index in range(rng.integers(2, 6) if self.chance(0.25 * keyed) else 1):
                if keyed:
                    hz = np.array([rng.choice(_ROWS_HZ), rng.choice(_COLUMNS_HZ)])
                    sizes = np.array([1, fx.gain(rng, -8, 4)])
                else:
                    hz = fx.spread(rng, 250, 2500) * np.arange(1, 4)
                    sizes = fx.gain(rng, -40, -3) ** np.arange(3)
                cycles = np.outer(hz * rng.uniform(0.985, 1.015), time_s)
                cycles += rng.random((len(hz), 1)) * self.chance(0.5)
                tones.append(fx.unit(sizes @ np.sin(2 * np.pi * cycles)))
                times_s.append(start_s + index * (length_s + 0.07))
        return _placed(tones, times_s)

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
        """Many distant talkers, and some clatter."""
        rng, talk = self.rng, np.zeros(COUNT, np.float32)
        for _ in range(rng.integers(8, 30)):
            voice = self.voice()
            talk += fx.unit(
                np.resize(np.roll(voice[-2 * COUNT :], rng.integers(COUNT)), COUNT)
            )
        talk = fx.unit(talk) + self.knocks(rng.integers(20), -5, 15)
        talk = fx.convolve(talk, fx.room(rng, rng.uniform(0.4, 1), rng.uniform(-12, 0)))
        return fx.unit(fx.convolve(talk, fx.equaliser(rng, 4)))

    def noise(self) -> Singles:
        kind = self.rng.random()
        if kind < 0.33 and self.corpus.noises:
            noise = self.recording(self.pick(self.corpus.noises), 0.6, 1.6)
        elif kind > 0.88:
            noise = self.crowd()
        else:
            return self.hiss()
        return fx.unit(noise + fx.gain(self.rng, -30, 0) * self.hiss())


def _placed(sounds: list[Singles], starts_s: list[float]) -> Singles:
    track = np.zeros(COUNT, np.float32)
    for sound, start_s in zip(sounds, starts_s, strict=True):
        place = track[int(start_s * RATE) :][: len(sound)]
        place += sound[: len(place)]
    return track
