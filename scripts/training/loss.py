"""What the suppressor's output costs. Arrays are [step, call, band].

`costs` takes the gains through the steps of echocancel/room/suppressor/gains.py.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from echocancel.room.suppressor.bands import EDGES, STEP_FRAMES
from echocancel.room.suppressor.comfort import COMFORT_SHARE
from echocancel.room.suppressor.gains import SURE_FRAMES
from echocancel.room.suppressor.network import LEAST_NOISE_ROOT
from training.examples import LEAST_LOG_POWER, LOG_POWER_STEP, POWERS, Example
from training.model import Outputs

_NOISE_YIELDS = 10.0  # noise is kept only where the echo is this far under it
_LOUDNESS_POWER = 0.2
_BLUNDER_WEIGHT = 3.0
_TAKING_WEIGHT = 2.0  # of a gain that is too low on the talker, over one too high
# Echo is heard down to here: under the talker, the noise and the call's own level.
_MASKED_BY_TALK, _MASKED_BY_NOISE, _FAINTEST_ECHO = 0.1, 0.5, 3e-5
_ALONE_RATIO = 100.0  # by which an echo that is alone exceeds the near end
_LOUDEST = 2.0  # times the call's or the talker's power: more makes gradients erratic
_BRIEFEST_STEPS = 10  # of talk: less counts as a part of a word
_START_STEPS = 30  # of talk
_TREBLE = np.s_[..., np.searchsorted(EDGES, 48) :]  # from 3 kHz
_MEAN_STEPS = 6  # over which `comfort` averages the error
_NOISE_OVER_LOG_MEAN = 1.4  # a mean of logarithms ignores knocks, and reads low

# As STOI has them: thirds of an octave, frames of 24 ms, segments of 384 ms.
_THIRDS = np.searchsorted(
    [2, 3, 4, 5, 6, 8, 10, 12, 15, 19, 24, 31, 39, 50, 68], EDGES[:-1], "right"
)
_TO_THIRDS = (_THIRDS[:, None] == np.arange(1, 15)).astype(np.float32)
_FRAME_STEPS, _SEGMENT_FRAMES = 3, 16
_SPOKEN_SHARE = 1e-3  # of the talker's power: a fainter frame is a pause
_CLIP_RATIO = 6.6  # an envelope that is further over the talker's is no worse


class Costs(NamedTuple):
    """The defaults are their weights at the end of a run."""

    distance: Any = 1  # from the ideal gains
    dropped: Any = 0.3  # loud talk that is turned down
    lost_word: Any = 0.15  # the same, as a share of that second's talk, as for a digit
    broken: Any = 1.5  # the same in mid-sentence, with no echo beside it
    clipped: Any = 40  # the same for a few steps, as a start can pass for a sudden echo
    silenced: Any = 1.7  # the same for a song or a tone, which few calls have
    dulled: Any = 0.15  # clean treble that `denoise` takes, as a share of its band
    muffled: Any = 1.2  # loud noise, such as a knock, that goes without `denoise`
    blurred: Any = 0.3  # the talker's envelopes, which carry the words
    leak: Any = 0.003  # echo that nothing masks
    blurt: Any = 8  # loud echo with no talker beside it: rare, and it spoils a call
    shallow: Any = 0.034  # what is left of such echo in each second, in decibels
    din: Any = 0.001  # noise that `denoise` leaves, and the talker does not mask
    clatter: Any = 0.018  # what is left of noise in a second without talk, in decibels
    unheard: Any = 0.05  # speech that it does not tell
    late: Any = 0.3  # the same at its start, where an agent should stop
    misheard: Any = 0.42  # what it takes for speech, and an agent stops for nothing


# First it learns to tell the talker from the echo. Then rare mistakes cost more.
EARLY_WEIGHTS = Costs(
    lost_word=0.1,
    broken=0.4,
    clipped=0,
    silenced=0.2,
    dulled=0.1,
    muffled=0.8,
    blurred=0.25,
    leak=0.004,
    blurt=2,
    shallow=0.011,
    clatter=0.009,
    unheard=0.04,
    late=0.1,
    misheard=0.1,
)
WEIGHTS = Costs()


def costs(outputs: Outputs, batch: Example, harshness: Array, denoise: Array) -> Costs:
    """Each call has its own `harshness`, and its own `denoise` of 0 or 1."""
    logs = LEAST_LOG_POWER + LOG_POWER_STEP * batch.power_codes.astype(jnp.float32)
    logs = dict(zip(POWERS, jnp.moveaxis(logs, 2, 0), strict=True))
    error, near, noise, echo = map(jnp.exp, logs.values())
    # Each unit of harshness triples the cost of echo. No call outweighs the others.
    talk_weight = 2 / (1 + 3.0**harshness)
    echo_weight = 2 - talk_weight

    denoised = denoise[:, None]
    rooted = _applied(outputs.rooted_echo, error, batch.sure_power)
    rooted *= 1 + denoised * (outputs.rooted_noise - 1)
    background = _NOISE_OVER_LOG_MEAN * jnp.exp(logs["noise"].mean(axis=0))
    passed, comfort = _blend(rooted**4, error, (1 - denoised) * background)

    # A quiet talker counts as much as a loud one, where there is a talker.
    log_talk = jnp.maximum(batch.log_talk_power, -12)[..., None]
    log_spoken = jnp.minimum(logs["near"], logs["error"]) - log_talk
    spoken = jnp.exp(log_spoken)
    loudness = jnp.exp(_LOUDNESS_POWER * logs["error"])
    taking = loudness + (_TAKING_WEIGHT - 1) * jnp.exp(_LOUDNESS_POWER * log_spoken)
    noise_share = 1 + denoised * (LEAST_NOISE_ROOT**4 - 1)
    kept_noise = noise * noise / (noise + _NOISE_YIELDS * echo)
    ideal = jnp.sqrt(jnp.minimum((near + noise_share * kept_noise) / error, 1))
    miss = rooted - jnp.sqrt(ideal)
    weight = jnp.where(
        miss < 0,
        taking * jnp.sqrt(talk_weight)[:, None],
        loudness * jnp.sqrt(echo_weight)[:, None],
    )
    talker = jnp.sqrt(jnp.minimum(near / error, 1))
    dropped = (spoken * talker * jax.nn.relu(talker - rooted**2) ** 2).sum(axis=2)
    muffled = (kept_noise * jax.nn.relu(ideal - rooted**2) ** 2).sum(axis=2)
    clean = spoken * near / (near + _ALONE_RATIO * (noise + echo))
    dulled = (clean * (1 - outputs.rooted_noise**2) ** 2)[_TREBLE].mean(axis=0)
    dulled /= spoken[_TREBLE].mean(axis=0) + _SPOKEN_SHARE
    word = spoken.sum(axis=(0, 2)) + _BRIEFEST_STEPS

    left, din = (passed * echo).sum(axis=2), (passed * noise).sum(axis=2)
    nears, noises, echoes = (x.sum(axis=2) for x in (near, noise, echo))
    alone = echoes / (echoes + _ALONE_RATIO * (nears + noises))
    talked = jax.lax.cummax(nears)  # a pause between words is talk too
    untalked = echoes / (echoes + _ALONE_RATIO * talked)
    hiding = _MASKED_BY_NOISE * noise_share[:, 0] * noises + _FAINTEST_ECHO
    masker = _MASKED_BY_TALK * nears
    shallow = jnp.log1p((untalked * left).mean(axis=0) / hiding.mean(axis=0))
    pause = noises / (noises + _ALONE_RATIO * talked)
    clatter = jnp.log1p((pause * (din + left)).mean(axis=0) / (4 * hiding.mean(axis=0)))
    early = jnp.cumsum(batch.speaking, axis=0) < _START_STEPS
    starting = early * batch.speaking * ~batch.speaking[0]
    taken = (near * (1 - outputs.rooted_echo**2) ** 2).sum(axis=2)
    rivals = _ALONE_RATIO * echoes + noises + _SPOKEN_SHARE * jnp.exp(log_talk[..., 0])
    broken = ~early * taken * nears / (nears + rivals) ** 2
    clipped = starting * jnp.isinf(batch.sure_power) * nears / (nears + rivals)
    blurred = _blur(passed * error + comfort, near, jnp.exp(log_talk))
    unheard = batch.speaking * jax.nn.softplus(-outputs.speech_logit)
    return Costs(
        (weight * (miss**2 + _BLUNDER_WEIGHT * miss**4)).mean(),
        (talk_weight * _limited(dropped)).mean(),
        (talk_weight * dropped.sum(axis=0) / word).mean(),
        (talk_weight * broken).mean(),
        (talk_weight * clipped * _limited(dropped)).mean(),
        (talk_weight * ~batch.speaking * _limited(dropped)).mean(),
        (denoised * dulled).mean(),
        (talk_weight * (1 - denoise) * _limited(muffled)).mean(),
        (talk_weight * blurred).mean(),
        (echo_weight * jnp.log1p(left / (masker + hiding)) ** 2).mean(),
        (echo_weight * alone * _limited(left)).mean(),
        (echo_weight * shallow).mean(),
        (denoise * jnp.log1p(din / (masker + 4 * hiding)) ** 2).mean(),
        (denoise * clatter).mean(),
        unheard.mean(),
        (unheard * starting).mean(),
        (~batch.speaking * jax.nn.softplus(outputs.speech_logit)).mean(),
    )


def _applied(rooted: Array, error: Array, sure_power: Array) -> Array:
    """As `Suppressor.process`. A gain that is too unsure to apply may still learn."""
    sure = (rooted**4 * error).sum(axis=2) < sure_power
    steps = SURE_FRAMES // STEP_FRAMES
    past = jnp.pad(sure, ((steps - 1, 0), (0, 0)), "edge")
    held = sum(past[i : i + len(sure)] for i in range(steps)) > 0
    moot = 1 + (sure_power > 0)[..., None] * (rooted - jax.lax.stop_gradient(rooted))
    return jnp.where(held[..., None], rooted, moot)


def _blend(passed: Array, error: Array, background: Array) -> tuple[Array, Array]:
    """As `Comfort.apply`, in powers: the share of the error, and the comfort noise."""
    past = jnp.concatenate((error[: _MEAN_STEPS - 1], error))
    mean = sum(past[i : i + len(error)] for i in range(_MEAN_STEPS)) / _MEAN_STEPS
    wanted = passed + COMFORT_SHARE * (1 - passed)
    passed = jnp.maximum(passed, wanted * jnp.minimum(background / mean, 1) ** 2)
    return passed, background * (wanted - passed)


def _limited(power: Array) -> Array:
    return power / (1 + power / _LOUDEST)


def _blur(out: Array, near: Array, talk: Array) -> Array:
    """For each call: one less the correlation of the envelopes, during talk."""

    def segments(powers: Array) -> Array:
        """[segment, frame, call, third]"""
        thirds = powers[: len(powers) // _FRAME_STEPS * _FRAME_STEPS] @ _TO_THIRDS
        frames = thirds.reshape(-1, _FRAME_STEPS, *thirds.shape[1:]).mean(1) / talk[0]
        starts = range(0, len(frames) - _SEGMENT_FRAMES + 1, _SEGMENT_FRAMES // 2)
        return jnp.stack([frames[at : at + _SEGMENT_FRAMES] for at in starts])

    x, y = segments(near), segments(out)
    speaks = x.sum(axis=3, keepdims=True) > _SPOKEN_SHARE
    count = speaks.sum(axis=1, keepdims=True)

    def mean(values: Array) -> Array:
        return (speaks * values).sum(axis=1, keepdims=True) / (count + 1e-3)

    y = jnp.minimum(y * mean(x) / (mean(y) + 1e-6), _CLIP_RATIO**2 * x)
    x, y = jnp.sqrt(x + 1e-7), jnp.sqrt(y + 1e-7)
    x, y = x - mean(x), y - mean(y)
    correlation = mean(x * y) / jnp.sqrt((mean(x * x) + 1e-6) * (mean(y * y) + 1e-6))
    return ((count / _SEGMENT_FRAMES) ** 2 * (1 - correlation)).mean(axis=(0, 1, 3))
