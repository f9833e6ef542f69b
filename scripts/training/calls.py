"""Simulated calls. Each mishap has its own chance, as variety is what carries over."""

from typing import NamedTuple

import numpy as np
import soxr
from numpy.random import Generator

from echocancel.numerics.arrays import Singles
from training import effects as fx
from training.corpus import RATE, Corpus

SECONDS = 12
_COUNT = SECONDS * RATE
_PACKETS = SECONDS * 50
_TIME_S = np.arange(_COUNT, dtype=np.float32) / RATE


class Call(NamedTuple):
    rate: int
    far: Singles  # (frames,) or (2, frames)
    mic: Singles
    near: Singles  # the talker and other sounds, as they are in the mic
    noise: Singles


def simulate(corpus: Corpus, rng: Generator) -> Call:
    return _Scene(corpus, rng).call()


class _Scene:
    def __init__(self, corpus: Corpus, rng: Generator) -> None:
        self.corpus, self.rng = corpus, rng
        self.rt60_s = fx.spread(rng, 0.12, 0.9)
        self.event_s = rng.uniform(2.5, SECONDS - 2)
        self.narrow = self.chance(0.17)
        self.coded = self.narrow and self.chance(0.35)
        self.lossy = self.chance(0.45 if self.narrow else 0.07)
        # A good device in a quiet room, where a rare leak is all that is heard.
        self.tidy = self.chance(0.35)

    def flaw(self, probability: float) -> bool:
        return self.chance(probability) and not self.tidy

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def pick(self, clips: list[Singles]) -> Singles:
        return clips[self.rng.integers(len(clips))]

    def moment_s(self) -> float:
        """Events and the talker's start often coincide, which is the hard case."""
        return self.event_s if self.chance(0.5) else self.rng.uniform(1, SECONDS - 1)

    def stretch(self) -> Singles:
        """True for some seconds up to an event."""
        stop_s = self.moment_s()
        return (stop_s > _TIME_S) & (stop_s - self.rng.uniform(0.3, 6) < _TIME_S)

    def call(self) -> Call:
        rng = self.rng
        far = self.far_end()
        near = self.near_end()
        far_gain = (
            fx.gain(rng, -38, -16) if self.chance(0.92) else fx.gain(rng, -60, -38)
        )
        loudness = min(2 * far.std(), 1)  # noise alone is faint, and so is its echo
        far *= min(far_gain, 1.5 / (abs(far).max() + 1e-9))
        played = self.over_network(far) if far.ndim == 1 else far
        echo = self.echo(played, near) * loudness * (not self.chance(0.13))
        near *= fx.gain(rng, -8, 8) if self.chance(0.55) else fx.gain(rng, -18, 25)
        noise = self.noise() * fx.gain(rng, -60, -3 if self.flaw(0.55) else -25)
        mic, near, noise = self.microphone(echo, near, noise)
        signals = far.clip(-1, 1), mic, near, noise
        if self.narrow:
            signals = tuple(soxr.resample(x.T, 2, 1).T for x in signals)
        far, mic, near, noise = signals
        if self.coded:
            mic = fx.gsm(mic)
        if self.chance(0.6):
            far, mic = (np.rint(x * 32768) / 32768 for x in (far, mic))
        return Call(RATE // (1 + self.narrow), far, mic, near, noise)

    def over_network(self, x: Singles) -> Singles:
        if self.coded:
            x = soxr.resample(fx.gsm(soxr.resample(x, 2, 1)), 1, 2)
        if self.lossy:
            x = fx.concealed(x, _PACKETS, fx.losses(self.rng, _PACKETS))
        return x

    def recording(self, clip: Singles, slowest: float, fastest: float) -> Singles:
        """From anywhere in `clip`; another speed makes another voice of it."""
        speed = fx.spread(self.rng, slowest, fastest)
        at = self.rng.integers(len(clip)) + np.arange(int(_COUNT * speed) + 9)
        sound = soxr.resample(clip.take(at, mode="wrap"), speed, 1, "MQ")[:_COUNT]
        return fx.unit(
            fx.convolve(
                sound, fx.equaliser(self.rng, 3.5, tilt_db=self.rng.uniform(-2, 2))
            )
        )

    def speech(self) -> Singles:
        talk = self.recording(self.pick(self.corpus.voices), 0.75, 1.4)
        return fx.unit(
            talk * 10 ** (self.rng.uniform(0, 0.2) * fx.wander(self.rng, _COUNT, 2))
        )

    def music(self) -> Singles:
        tracks = (
            self.recording(self.pick(self.corpus.music), 0.6, 1.6) for _ in range(2)
        )
        return fx.unit(sum(tracks))

    def turns(self, talk_s: float, pause_s: float) -> Singles:
        """1 while a side talks, with soft edges."""
        lengths_s = self.rng.uniform(0.15, 1.85, (12, 2)) * [talk_s, pause_s]
        edges_s = np.cumsum(lengths_s) - self.rng.uniform(0, talk_s + pause_s)
        talking = np.searchsorted(edges_s, _TIME_S) % 2 == 0
        return fx.envelope(talking.astype(np.float32), 0.015) ** 2

    def noise(self) -> Singles:
        rng = self.rng
        colour = fx.equaliser(
            rng, 4, fx.spread(rng, 20, 200), tilt_db=rng.uniform(-7, 1)
        )
        noise = fx.unit(fx.convolve(fx.white(rng, _COUNT), colour))
        if self.chance(0.25):
            noise *= 10 ** (
                rng.uniform(0, 0.25) * fx.wander(rng, _COUNT, fx.spread(rng, 0.3, 8))
            )
        if self.chance(0.15):
            cycles = (
                rng.choice([50, 60, 100, 120, rng.uniform(100, 3000)]) * _TIME_S % 1
            )
            noise += fx.gain(rng, -15, 5) * np.sin(2 * np.pi * cycles).astype(
                np.float32
            )
        return noise

    def far_end(self) -> Singles:
        rng = self.rng
        far = self.music() if self.chance(0.08) else self.speech()
        if self.chance(0.4):
            far *= self.turns(3, 1.2)
        far *= (rng.uniform(0, 2) * self.chance(0.5) <= _TIME_S) * (
            not self.chance(0.06)
        )
        if self.chance(0.4):
            far = fx.convolve(
                far, fx.room(rng, fx.spread(rng, 0.15, 0.6), rng.uniform(0, 18))
            )
        if self.chance(0.8):
            far += self.noise() * fx.gain(rng, -60, -12)
        if self.chance(0.15):
            far *= fx.gate(rng, far)
        if self.chance(0.2):
            far = fx.convolve(far, fx.equaliser(rng, 1, 150, rng.uniform(3300, 7000)))
        if self.narrow or not self.chance(0.05):
            return far
        pan = rng.uniform(0, 0.5) + (self.turns(2, 2) > 0.5) * np.float32(
            rng.uniform(0, 0.5)
        )
        other = self.speech() * self.chance(0.6)
        return np.array([pan * far + 0.8 * other, (1 - pan) * far + 0.2 * other])

    def near_end(self) -> Singles:
        rng, kind = self.rng, self.rng.random()
        if kind < 0.2:
            near = np.zeros(_COUNT, np.float32)
        else:
            near = self.music() if kind < 0.23 else self.speech()
            near *= self.turns(2.5, rng.uniform(1, 4)) if kind < 0.7 else 1
            near *= self.moment_s() * self.chance(0.55) <= _TIME_S
        for _ in range(rng.integers(1, 8) * self.chance(0.15)):
            sound, at = (
                self.pick(self.corpus.sounds)[:RATE],
                rng.integers(_COUNT - RATE),
            )
            near[at : at + len(sound)] += (
                fx.gain(rng, -5, 20) * sound / abs(sound).max()
            )
        if self.chance(0.75):
            near = fx.convolve(near, fx.room(rng, self.rt60_s, rng.uniform(-3, 18)))
        if self.chance(0.3):  # a talker who was recorded with a little noise
            near += (
                self.noise()
                * fx.gain(rng, -50, -25)
                * fx.envelope(near, 0.3).clip(0, 1)
            )
        return near

    def path(self, direct_db: float) -> Singles:
        if self.corpus.rooms and self.chance(0.4):
            return fx.unit(self.pick(self.corpus.rooms)) / 70
        if self.narrow and self.chance(0.55):  # a telephone line's hybrid
            return fx.equaliser(self.rng, 3, 250)
        return fx.room(self.rng, self.rt60_s, direct_db)

    def echo(self, far: Singles, near: Singles) -> Singles:
        """Of about unit power."""
        rng, direct_db = self.rng, self.rng.uniform(-8, 14)
        low_hz = fx.spread(rng, 40, 700)
        speaker = fx.equaliser(rng, rng.uniform(0, 6), low_hz * self.chance(0.7))
        channels = [self.loudspeaker(x, speaker) for x in np.atleast_2d(far)]

        def heard() -> Singles:
            return fx.unit(sum(fx.convolve(x, self.path(direct_db)) for x in channels))

        echo = self.moved(heard(), heard()) if self.chance(0.45) else heard()
        return self.processed(self.timed(echo), near)

    def loudspeaker(self, x: Singles, response: Singles) -> Singles:
        rng, x = self.rng, fx.unit(x)
        if self.chance(0.15):
            x = x * np.where(
                self.moment_s() < _TIME_S, fx.gain(rng, -15, 15), 1
            ).astype(np.float32)
        if self.flaw(0.4):
            x = fx.unit(x * fx.compression(rng, x))
        if self.chance(0.3):
            x = fx.unit(fx.convolve(x, fx.equaliser(rng, 4, 150)))
        if self.flaw(0.7):
            x = fx.distort(rng, x)
        return fx.convolve(x, response)

    def moved(self, echo: Singles, other: Singles) -> Singles:
        """The device is put elsewhere, or it or something near it moves."""
        rng = self.rng
        if self.chance(0.8 if self.tidy else 0.25):
            turn = (self.moment_s() < _TIME_S) * np.float32(
                rng.choice([0.4, 0.8, 1.57, 1.57])
            )
            other = other * fx.gain(rng, -6, 6)
        else:
            turn = fx.spread(rng, 0.04, 2) * fx.wander(
                rng, _COUNT, fx.spread(rng, 0.4, 4)
            )
        return np.cos(turn) * echo + np.sin(turn) * other

    def timed(self, echo: Singles) -> Singles:
        """With a delay that may jump, jitter, drift or sway."""
        rng = self.rng
        longest_s = rng.choice([0.06, 0.3, 0.6, 0.95], p=[0.45, 0.42, 0.1, 0.03])
        delay_s = rng.uniform(0.002, longest_s)
        late_s = np.zeros(_COUNT)
        for _ in range(rng.integers(1, 3) * self.chance(0.45 if self.tidy else 0.15)):
            jump_s = rng.choice([-1, 1]) * fx.spread(rng, 0.008, 0.35)
            late_s += max(jump_s, -delay_s / 2) * (self.moment_s() < _TIME_S)
        if self.chance(0.09):
            steps_s = rng.uniform(0, fx.spread(rng, 0.0005, 0.012), 6 * SECONDS)
            late_s += steps_s[(rng.uniform(0.7, 6) * _TIME_S).astype(int)]
        if self.chance(0.2):
            late_s += rng.normal(0, 120e-6) * _TIME_S
        if self.chance(0.12):
            late_s += fx.spread(rng, 1e-5, 4e-4) * fx.wander(
                rng, _COUNT, rng.uniform(0.5, 3)
            )
        echo = fx.delayed(echo, late_s) if late_s.any() else echo
        return np.pad(echo, (int(delay_s * RATE), 0))[:_COUNT]

    def processed(self, echo: Singles, near: Singles) -> Singles:
        """By a device that has its own ideas about echo."""
        rng = self.rng
        if self.flaw(0.2):
            echo = fx.unit(fx.masked(rng, echo))
        if self.flaw(0.17):
            echo = fx.unit(echo * fx.gate(rng, echo))
        if self.flaw(0.12):
            echo = echo * 10 ** (
                rng.uniform(0.1, 0.5) * fx.wander(rng, _COUNT, fx.spread(rng, 0.5, 8))
            )
        if self.chance(0.1):
            ducked = (
                self.stretch() if self.chance(0.6) else fx.envelope(near, 0.1) > 0.3
            )
            echo = echo * np.where(ducked, fx.gain(rng, -45, -8), 1).astype(np.float32)
        if self.chance(0.09):  # the speaker is turned on, or off
            echo = echo * ((self.moment_s() < _TIME_S) ^ self.chance(0.25))
        return echo

    def microphone(
        self, echo: Singles, near: Singles, noise: Singles
    ) -> tuple[Singles, ...]:
        """The mic, and the near end and the noise as they are in it."""
        rng, mic = self.rng, echo + near + noise
        gain = np.ones(_COUNT, np.float32)
        if self.flaw(0.28):
            gain *= fx.compression(rng, mic)
        if self.flaw(0.15):
            gain *= fx.gate(rng, mic)
        if self.flaw(0.22):
            limit = np.quantile(abs(mic * gain)[::7], 1 - fx.spread(rng, 0.0005, 0.06))
            gain *= np.minimum(limit / (abs(mic * gain) + 1e-9), 1)
        loudness = (
            fx.gain(rng, -38, -14) if self.chance(0.9) else fx.gain(rng, -60, -38)
        )
        gain *= loudness / max((mic * gain).std(), 0.3)
        gain *= np.minimum(1 / (abs(mic * gain) + 1e-9), 1)
        if self.chance(0.1):
            muted = self.stretch()
            gain *= ~muted
            hiss = noise * muted * loudness * fx.gain(rng, -30, 0) * self.chance(0.7)
        else:
            hiss = np.float32(0)
        signals = mic * gain + hiss, near * gain, noise * gain + hiss
        if self.lossy:
            lost = fx.losses(rng, _PACKETS)
            signals = tuple(fx.concealed(x, _PACKETS, lost) for x in signals)
        return tuple(x.astype(np.float32) for x in signals)
