"""Runs calls through the product's room chain, and notes what the network should do."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from echocancel.limits import (
    DEFAULT_STRENGTH,
    DEFAULT_TAIL_MS,
    DEFAULT_TAPS,
    MAX_TAIL_MS,
    MIN_TAIL_MS,
)
from echocancel.numerics.arrays import Singles
from echocancel.room.chain import LOOKAHEAD_MS, RoomChain
from echocancel.room.filter.adaptation import ERROR
from echocancel.room.filterbank import MAX_FRAMES, MIC, NOW, Block, Filterbank
from echocancel.room.suppressor.bands import BINS, EDGES, STEP_FRAMES
from echocancel.room.suppressor.features import LARGEST_FEATURE, Features
from echocancel.stages.chain import Settings
from training.calls import Call, simulate
from training.corpus import Corpus
from training.effects import spread

POWERS = ("error", "near", "noise", "echo")
_FEATURE_STEP = LARGEST_FEATURE / 127


class Example(NamedTuple):
    """To fit more calls in memory, features are bytes and powers are logarithms."""

    feature_codes: NDArray[np.int8]  # [step, feature]
    log_powers: Singles  # [step, one of POWERS, band], over the mic's mean power
    log_talk_power: Singles  # [step]: of the near end's loud steps, in all bands

    @property
    def features(self) -> Singles:
        return self.feature_codes.astype(np.float32) * _FEATURE_STEP


class _Listener:
    """Takes the suppressor's place in the chain."""

    def __init__(self) -> None:
        self._features = Features()
        self.rows: list[Singles] = []
        self.errors: list[Singles] = []

    def process(self, block: Block, results: Singles, heard: bool, *_: bool) -> Singles:
        first = self._features.extract(block, results, heard)
        self.rows.append(self._features.rows[first : len(results) : STEP_FRAMES].copy())
        self.errors.append(results[:, ERROR : ERROR + 2].copy())
        return self.errors[-1]


def settings(rate: int, tail_ms: float = DEFAULT_TAIL_MS) -> Settings:
    """Of a chain that has no suppressor until it is given one."""
    return Settings(rate, False, DEFAULT_STRENGTH, DEFAULT_TAPS, tail_ms, None)


def make(corpus: Corpus, seed: tuple[int, ...]) -> Example:
    rng = np.random.default_rng(seed)
    call = simulate(corpus, rng)
    tail_ms = (
        spread(rng, MIN_TAIL_MS, MAX_TAIL_MS)
        if rng.random() < 0.12
        else DEFAULT_TAIL_MS
    )
    chain = RoomChain(settings(call.rate, tail_ms))
    chain.suppressor = listener = _Listener()
    chain.process(np.ascontiguousarray(call.far, float), call.mic.astype(float), True)

    error = np.concatenate(listener.errors)
    near, noise = _spectra(call, len(error))
    parts = error, near, noise, error - near - noise
    powers = np.stack([_band_powers(part) for part in parts], axis=1)
    # A step's gains serve the frame that ends it, and the frames until the next ends.
    powers = np.concatenate((powers[STEP_FRAMES - 1 :], powers[1 - STEP_FRAMES :]))
    powers = powers.reshape(-1, STEP_FRAMES, *powers.shape[1:]).mean(axis=1)
    powers = powers / (call.mic.var() + 1e-14) + 1e-12
    talk = powers[:, POWERS.index("near")].sum(axis=1)
    talk_power = talk[talk > 0.01 * talk.max()].mean()
    codes = np.rint(np.concatenate(listener.rows) / _FEATURE_STEP).clip(-127, 127)
    return Example(
        codes.astype(np.int8),
        np.log(powers).astype(np.float16),
        np.full(len(talk), np.log(talk_power), np.float16),
    )


def _spectra(call: Call, frames: int) -> Singles:
    """Of the near end and the noise, in step with the chain's frames."""
    bank, spectra = Filterbank(call.rate), []
    lead = bank.size + call.rate * LOOKAHEAD_MS // 1000
    near, noise = (np.pad(x.astype(float), (lead, 0)) for x in (call.near, call.noise))
    for first in range(0, frames, MAX_FRAMES):
        count = min(MAX_FRAMES, frames - first)
        stop = bank.size + (first + count) * bank.hop
        block = bank.analyse(near[:stop], noise[:stop], np.zeros(0), np.zeros(count))
        spectra.append(block.spectra[:, [MIC, NOW]])
    return np.concatenate(spectra).swapaxes(0, 1)


def _band_powers(spectra: Singles) -> Singles:
    powers = (spectra[..., :BINS] ** 2).sum(axis=1)
    powers = np.pad(powers, [(0, 0), (0, BINS - powers.shape[1])])
    return np.add.reduceat(powers, EDGES[:-1], axis=1)
