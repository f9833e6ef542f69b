"""Runs calls through the product's room chain, and notes what the network should do."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from echocancel.chain import Settings
from echocancel.limits import (
    DEFAULT_STRENGTH,
    DEFAULT_TAIL_MS,
    DEFAULT_TAPS,
    MAX_TAIL_MS,
    MIN_TAIL_MS,
)
from echocancel.numerics.arrays import Singles
from echocancel.room.chain import RoomChain
from echocancel.room.filter.state import ERROR
from echocancel.room.filterbank import Filterbank
from echocancel.room.suppressor.bands import BINS, EDGES, STEP_FRAMES
from echocancel.room.suppressor.features import LARGEST_FEATURE
from echocancel.room.suppressor.weights import BY_GROUP, Weights
from training.calls import Call, simulate
from training.corpus import Corpus
from training.effects import spread

POWERS = ("error", "near", "noise", "echo")
_FEATURE_STEP = LARGEST_FEATURE / 127
LOG_POWER_STEP, LEAST_LOG_POWER = 0.1, -21.0  # in nepers: from -91 to 20 dB


class Example(NamedTuple):
    """In bytes, to fit more calls in memory. Each array starts with the step."""

    feature_codes: NDArray[np.int8]  # in the network's order
    power_codes: NDArray[np.uint8]  # [POWERS, band], over the mic's mean power
    log_talk_power: Singles  # of the near end's loud steps, in all bands
    sure_power: Singles  # as the suppressor has it, over the mic's mean power
    speaking: NDArray[np.bool_]

    @property
    def features(self) -> Singles:
        return self.feature_codes.astype(np.float32) * _FEATURE_STEP


def settings(
    rate: int,
    tail_ms: float = DEFAULT_TAIL_MS,
    suppress: bool = True,
    denoise: bool = False,
) -> Settings:
    usual = rate, suppress, DEFAULT_STRENGTH, DEFAULT_TAPS, tail_ms, None
    return Settings(*usual, denoise=denoise)


def make(corpus: Corpus, seed: tuple[int, ...]) -> Example:
    rng = np.random.default_rng(seed)
    call, tail_ms = simulate(corpus, rng), DEFAULT_TAIL_MS
    if rng.random() < 0.12:
        tail_ms = spread(rng, MIN_TAIL_MS, MAX_TAIL_MS)
    # No feature depends on the weights, so none are needed.
    chain = RoomChain(settings(call.rate, tail_ms), Weights())
    rows, sure_powers, error = _listen(chain, call)
    near, noise = _spectra(chain.bank, call, len(error))
    parts = error, near, noise, error - near - noise
    powers = np.stack([_band_powers(part) for part in parts], axis=1)
    # A step's gains serve the frame that ends it, and the frames until the next ends.
    powers = np.concatenate((powers[STEP_FRAMES - 1 :], powers[1 - STEP_FRAMES :]))
    powers = powers.reshape(-1, STEP_FRAMES, *powers.shape[1:]).mean(axis=1)
    mic_power = np.float32(call.mic.var() + 1e-14)
    powers = powers / mic_power + 1e-12
    talk = powers[:, POWERS.index("near")].sum(axis=1)
    talk_power = talk[talk > 0.01 * talk.max()].mean()
    power_codes = (np.log(powers) - LEAST_LOG_POWER) / LOG_POWER_STEP
    return Example(
        np.rint(rows.take(BY_GROUP, 1) / _FEATURE_STEP).clip(-127, 127).astype(np.int8),
        np.rint(power_codes).clip(0, 255).astype(np.uint8),
        np.full(len(talk), np.log(talk_power), np.float32),
        sure_powers / mic_power,
        np.pad(call.speaking[:: len(call.speaking) // len(talk)], (1, 0))[:-1],
    )


def _listen(chain: RoomChain, call: Call) -> tuple[Singles, Singles, Singles]:
    """The features and the sure power of each step, and the error in each frame."""
    far, mic, hop = call.far.astype(float), call.mic.astype(float), chain.bank.hop
    suppressor, error = chain.suppressor, chain.filter.results[ERROR : ERROR + 2]
    rows, sure_powers, errors = [], [], []
    for at in range(0, len(mic) - hop + 1, hop):
        chain.process(far[..., at : at + hop], mic[at : at + hop], True)
        errors.append(error.copy())
        if len(errors) % STEP_FRAMES == 0:
            rows.append(suppressor.features.row.copy())
            sure_powers.append(suppressor.sure_power)
    return np.array(rows), np.array(sure_powers, np.float32), np.array(errors)


def _spectra(bank: Filterbank, call: Call, frames: int) -> Singles:
    """Of the near end and the noise, in step with the chain's frames."""
    lead = bank.size - bank.hop + bank.lookahead_samples
    signals = np.pad([call.near, call.noise], [(0, 0), (lead, 0)])
    cut = sliding_window_view(signals, bank.size, axis=1)[:, :: bank.hop][:, :frames]
    spectra = fft.rfft(cut * bank.window.astype(np.float32))
    planes = np.stack([spectra.real, spectra.imag], axis=2)
    return np.pad(planes, [(0, 0)] * 3 + [(0, bank.width - bank.bands)])


def _band_powers(spectra: Singles) -> Singles:
    powers = spectra[:, 0, :BINS] ** 2 + spectra[:, 1, :BINS] ** 2
    powers = np.pad(powers, [(0, 0), (0, BINS - powers.shape[1])])
    return np.add.reduceat(powers, EDGES[:-1], axis=1)
