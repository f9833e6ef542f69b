"""Simulated calls. Each mishap has its own chance, as variety is what carries over."""

from typing import NamedTuple

import numpy as np
import soxr
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

from echocancel.evaluation.g711 import mu_law
from echocancel.numerics.arrays import Singles
from training import effects as fx
from training import tones
from training.corpus import RATE, Corpus
from training.sources import COUNT, SECONDS, TIME_S, Sources

_PACKETS = SECONDS * 50
_SPOKEN_LEVEL = 0.15  # of a voice's usual amplitude
_PAUSE_SAMPLES = RATE * 3 // 20  # a shorter one is a part of the speech


class Call(NamedTuple):
    rate: int
    far: Singles  # (frames,) or (2, frames)
    mic: Singles
    near: Singles  # talk, music and tones, as they are in the mic
    noise: Singles  # and knocks
    speaking: NDArray[np.bool_]  # for each sample, at 16 kHz


def simulate(corpus: Corpus, rng: Generator) -> Call:
    return Scene(corpus, rng).call()


class Scene(Sources):
    def __init__(self, corpus: Corpus, rng: Generator) -> None:
        super().__init__(corpus, rng)
        self.rt60_s = (
            rng.uniform(0.9, 2) if self.chance(0.05) else fx.spread(rng, 0.12, 0.9)
        )
        self.event_s = rng.uniform(2.5, SECONDS - 2)
        longest_s = rng.choice([0.06, 0.3, 0.6, 0.95], p=[0.4, 0.47, 0.1, 0.03])
        self.delay_s = rng.uniform(0.002, longest_s)
        self.narrow = self.chance(0.2)
        self.coded = self.narrow and self.chance(0.27)
        self.lossy = self.chance(0.35 if self.narrow else 0.06)
        # A good device in a quiet room, where a rare leak is all that is heard.
        self.tidy = self.chance(0.35)
        self.hybrid = self.narrow and self.chance(0.55)  # a telephone line's
        self.headset = self.chance(0.11)
        self.alone = self.chance(0.21)  # the far end is silent
        # The far track holds the near talker too.
        self.returns = self.chance(0.1) and not self.alone
        self.noisy = self.chance(0.62 if self.alone else 0.22)
        self.tune = tones.melody(rng, SECONDS) if self.chance(0.11) else None
        self.far_turns = np.ones(COUNT, np.float32)
        self.talk = np.zeros(COUNT, np.float32)  # the near end's speech, with no room

    def flaw(self, probability: float) -> bool:
        return self.chance(probability) and not self.tidy

    def moment_s(self) -> float:
        """Events and the talker's start often coincide, which is the hard case."""
        return self.event_s if self.chance(0.5) else self.rng.uniform(1, SECONDS - 1)

    def stretch(self) -> Singles:
        """True for some seconds up to an event."""
        stop_s = self.moment_s()
        return (stop_s > TIME_S) & (stop_s - self.rng.uniform(0.3, 6) < TIME_S)

    def moments_s(self, most: int) -> list[float]:
        count = self.rng.integers(most)
        return [self.moment_s(), *self.rng.uniform(0.3, SECONDS - 0.3, count)]

    def call(self) -> Call:
        rng = self.rng
        far = self.far_end()
        if self.chance(0.25):
            self.event_s = self.before_an_echo_s(far)
        near, returned = self.near_end(), np.float32(0)
        if self.returns:
            returned = self.returned(near)
            if self.chance(0.4):  # it is played, and echoes once more
                far, returned = far + returned, np.float32(0)
        far_gain = (
            fx.gain(rng, -38, -16) if self.chance(0.92) else fx.gain(rng, -60, -38)
        )
        loudness = min(2 * far.std(), 1)  # noise alone is faint, and so is its echo
        far_gain = min(far_gain, 1.5 / (abs(far).max() + 1e-9))
        played = self.over_network(far_gain * far) if far.ndim == 1 else far
        echo = np.float32(0)
        if not (self.alone or self.headset):
            echo = loudness * self.echo(played, near)
        far = far_gain * (far + returned)
        near_gain = 1.0 if self.alone else self.near_gain()
        din = self.din(near_gain)
        mic, near, noise = self.microphone(echo, near_gain * near, din)
        spoken = fx.envelope(self.talk, 0.008) > _SPOKEN_LEVEL
        origin = (_PAUSE_SAMPLES - 1) // 2  # so that it looks only back
        speaking = maximum_filter1d(spoken, _PAUSE_SAMPLES, origin=origin)
        signals = far.clip(-1, 1), mic, near, noise
        if self.narrow:
            signals = tuple(soxr.resample(x.T, 2, 1).T for x in signals)
        far, mic, near, noise = signals
        if self.coded:
            mic = fx.gsm(mic)
        elif self.narrow and self.chance(0.5):
            mic = mu_law(mic.astype(float))
        if self.chance(0.6):
            far, mic = (np.rint(x * 32768) / 32768 for x in (far, mic))
        return Call(RATE // (1 + self.narrow), far, mic, near, noise, speaking)

    def over_network(self, x: Singles) -> Singles:
        if self.coded:
            x = soxr.resample(fx.gsm(soxr.resample(x, 2, 1)), 1, 2)
        if self.lossy:
            x = fx.concealed(x, _PACKETS, fx.losses(self.rng, _PACKETS))
        return x

    def before_an_echo_s(self, far: Singles) -> float:
        """A talker who starts here looks like an echo that has come early."""
        level = fx.envelope(np.atleast_2d(far)[0], 0.03)[:: RATE // 50]
        onsets_s = (np.flatnonzero((level[4:] > 0.5) & (level[:-4] < 0.12)) + 3) / 50
        onsets_s = onsets_s[(onsets_s > 1) & (onsets_s < SECONDS - 1.5)]
        if not len(onsets_s):
            return self.event_s
        return self.rng.choice(onsets_s) + self.delay_s - self.rng.uniform(-0.02, 0.15)

    def far_end(self) -> Singles:
        rng = self.rng
        if self.alone:
            return self.hiss() * fx.gain(rng, -70, -40) * self.chance(0.2)
        if self.tune:
            far = tones.sung(rng, self.tune, TIME_S)
        else:
            far = self.music() if self.chance(0.06) else self.speech()
        if self.chance(0.42) or self.returns:
            self.far_turns = self.turns(3, 3 if self.returns else 1.2)
            far *= self.far_turns
        if self.chance(0.04):
            far = far * self.turns(2, 2) + self.signals(
                self.moments_s(8), self.chance(0.6)
            )
        starts_s = rng.uniform(0, 2) * self.chance(0.5)
        far *= (starts_s <= TIME_S) * (not self.chance(0.01))
        if self.chance(0.4):
            room = fx.room(rng, fx.spread(rng, 0.15, 0.6), rng.uniform(0, 18))
            far = fx.convolve(far, room)
        if self.chance(0.72):
            far += self.hiss() * fx.gain(rng, -60, -12)
        if self.chance(0.15):
            far *= fx.gate(rng, far)
        if self.chance(0.22):
            far = fx.convolve(far, self.narrow_band())
        if self.narrow or not self.chance(0.05):
            return far
        pan = rng.uniform(0, 0.5) + (self.turns(2, 2) > 0.5) * np.float32(
            rng.uniform(0, 0.5)
        )
        other = self.speech() * self.chance(0.6)
        return np.array([pan * far + 0.8 * other, (1 - pan) * far + 0.2 * other])

    def narrow_band(self) -> Singles:
        high_hz = self.rng.uniform(3300, 4000 if self.chance(0.5) else 7000)
        return fx.equaliser(self.rng, 1, 150, high_hz)

    def near_talk(self) -> Singles:
        rng, kind = self.rng, self.rng.random()
        if self.returns:
            in_turn = (1 - self.far_turns) if self.chance(0.75) else self.turns(2.5, 2)
            return self.speech() * in_turn
        if kind < (0.04 if self.alone else 0.14):
            return np.zeros(COUNT, np.float32)
        if kind < (0.14 if self.alone else 0.34):
            return self.words(self.moments_s(6))
        turns = self.turns(2.5, rng.uniform(1, 4)) if kind < 0.66 else 1
        return self.speech() * turns * self.from_a_moment()

    def from_a_moment(self) -> Singles:
        return self.moment_s() * self.chance(0.65) <= TIME_S

    def near_end(self) -> Singles:
        rng = self.rng
        if self.tune and self.chance(0.68):  # along with the far end
            late_s = self.delay_s + rng.uniform(-0.15, 0.15)
            near = tones.sung(rng, self.tune, TIME_S - late_s) * self.from_a_moment()
        elif self.narrow and self.chance(0.22):  # keyed into the line
            return self.signals(self.moments_s(9), True)
        elif self.chance(0.18 if self.alone else 0.04):
            near = self.signals(self.moments_s(9), self.chance(0.25))
            self.talk = self.near_talk() * self.chance(0.3)
            near = near * fx.gain(rng, -3, 10) + self.talk
        elif self.chance(0.015):
            near = self.music() * self.from_a_moment()
        else:
            near = self.talk = self.near_talk()
        if self.chance(0.08):
            near = fx.convolve(near, self.narrow_band())
        if self.chance(0.75):
            near = fx.convolve(near, fx.room(rng, self.rt60_s, rng.uniform(-1, 18)))
        return near

    def near_gain(self) -> float:
        """Over the echo."""
        if self.returns:
            return fx.gain(self.rng, -5, 20)
        ranges_db = (-8, 8), (-12 if self.tune or self.noisy else -26, -5), (0, 25)
        return fx.gain(self.rng, *self.rng.choice(ranges_db, p=[0.38, 0.47, 0.15]))

    def returned(self, near: Singles) -> Singles:
        """Through a second mic in the room, or through the other end's speaker."""
        rng = self.rng
        late_s = (
            rng.uniform(0.001, 0.012) if self.chance(0.5) else rng.uniform(0.06, 0.6)
        )
        if late_s < 0.012 and self.chance(0.8):
            self.delay_s = late_s
        heard = fx.convolve(near, fx.room(rng, self.rt60_s, rng.uniform(-5, 10)))
        return fx.gain(rng, -28, -3) * np.pad(heard, (int(late_s * RATE), 0))[:COUNT]

    def din(self, near_gain: float) -> Singles:
        rng, noise = self.rng, self.noise(self.noisy)
        if self.noisy:
            noise *= near_gain * fx.gain(rng, -25 if self.chance(0.4) else -14, 0)
        else:
            loudest_db = -8 if self.flaw(0.4) else -15 if self.hybrid else -25
            noise *= fx.gain(rng, -65 if self.chance(0.6) else -40, loudest_db)
        if self.chance(0.14):
            room = fx.room(rng, self.rt60_s, rng.uniform(-3, 18))
            knocks = self.knocks(rng.integers(1, 12), -5, 15)
            noise += fx.gain(rng, -15, 10) * fx.convolve(knocks, room)
        return noise

    def path(self, direct_db: float) -> Singles:
        if self.hybrid:
            return fx.equaliser(self.rng, 3, 250)
        if self.tidy and self.chance(0.17):  # a cable, or a loop in software
            return np.ones(1, np.float32)
        return fx.room(self.rng, self.rt60_s, direct_db)

    def echo(self, far: Singles, near: Singles) -> Singles:
        """Of about unit power."""
        rng, direct_db = self.rng, self.rng.uniform(-8, 14)
        low_hz = fx.spread(rng, 40, 700)
        speaker = fx.equaliser(rng, rng.uniform(0, 6), low_hz * self.chance(0.7))
        channels = [self.loudspeaker(x, speaker) for x in np.atleast_2d(far)]

        def heard() -> Singles:
            return fx.unit(sum(fx.convolve(x, self.path(direct_db)) for x in channels))

        echo = self.moved(heard(), heard()) if self.chance(0.42) else heard()
        if self.chance(0.05):  # a second speaker, which plays the same sound later
            later = np.pad(heard(), (int(rng.uniform(0.03, 0.45) * RATE), 0))[:COUNT]
            echo = fx.unit(echo + fx.gain(rng, -14, 2) * later)
        return self.processed(self.timed(echo), near)

    def loudspeaker(self, x: Singles, response: Singles) -> Singles:
        rng, x = self.rng, fx.unit(x)
        if self.chance(0.15):
            x = x * np.where(self.moment_s() < TIME_S, fx.gain(rng, -15, 15), 1).astype(
                np.float32
            )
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
            turn = (self.moment_s() < TIME_S) * np.float32(
                rng.choice([0.4, 0.8, 1.57, 1.57])
            )
            other = other * fx.gain(rng, -6, 6)
        else:
            turn = fx.spread(rng, 0.04, 2) * fx.wander(
                rng, COUNT, fx.spread(rng, 0.4, 4)
            )
        return np.cos(turn) * echo + np.sin(turn) * other

    def timed(self, echo: Singles) -> Singles:
        """With a delay that may jump, jitter, drift or sway."""
        rng, delay_s = self.rng, self.delay_s
        late_s = np.zeros(COUNT)
        for _ in range(rng.integers(1, 5) * self.chance(0.5 if self.tidy else 0.13)):
            jump_s = rng.choice([-1, 1]) * fx.spread(rng, 0.008, 0.35)
            late_s += max(jump_s, -delay_s / 2) * (self.moment_s() < TIME_S)
        if self.chance(0.16):  # a playout buffer starts anew for each reply
            replies = np.cumsum(np.diff(self.far_turns > 1e-3, prepend=0) > 0)
            late_s += rng.uniform(0, fx.spread(rng, 0.005, 0.1), 16)[replies]
        if self.chance(0.08):
            steps_s = rng.uniform(0, fx.spread(rng, 0.0005, 0.012), 6 * SECONDS)
            late_s += steps_s[(rng.uniform(0.7, 6) * TIME_S).astype(int)]
        if self.chance(0.2):
            late_s += rng.normal(0, 120e-6) * TIME_S
        if self.chance(0.12):
            late_s += fx.spread(rng, 1e-5, 4e-4) * fx.wander(
                rng, COUNT, rng.uniform(0.5, 3)
            )
        echo = fx.delayed(echo, late_s) if late_s.any() else echo
        return np.pad(echo, (int(delay_s * RATE), 0))[:COUNT]

    def processed(self, echo: Singles, near: Singles) -> Singles:
        """By a device that has its own ideas about echo."""
        rng = self.rng
        if self.flaw(0.25):
            echo = fx.unit(fx.masked(rng, echo))
        if self.flaw(0.17):
            echo = fx.unit(echo * fx.gate(rng, echo))
        if self.flaw(0.12):
            echo = echo * 10 ** (
                rng.uniform(0.1, 0.5) * fx.wander(rng, COUNT, fx.spread(rng, 0.5, 8))
            )
        if self.chance(0.1):
            ducked = (
                self.stretch() if self.chance(0.6) else fx.envelope(near, 0.1) > 0.3
            )
            echo = echo * np.where(ducked, fx.gain(rng, -45, -8), 1).astype(np.float32)
        if self.chance(0.09):  # the speaker is turned on, or off
            echo = echo * ((self.moment_s() < TIME_S) ^ self.chance(0.25))
        return echo

    def microphone(
        self, echo: Singles, near: Singles, noise: Singles
    ) -> tuple[Singles, ...]:
        """The mic, and the near end and the noise as they are in it."""
        rng, mic = self.rng, echo + near + noise
        gain = np.ones(COUNT, np.float32)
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
            self.talk = self.talk * ~muted
            hiss = noise * muted * loudness * fx.gain(rng, -30, 0) * self.chance(0.7)
        else:
            hiss = np.float32(0)
        signals = mic * gain + hiss, near * gain, noise * gain + hiss
        if self.lossy:
            lost = fx.losses(rng, _PACKETS)
            signals = tuple(fx.concealed(x, _PACKETS, lost) for x in signals)
        return tuple(x.astype(np.float32) for x in signals)
