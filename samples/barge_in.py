"""It speaks, stops when you talk over it, and says how far it got.

    python samples/barge_in.py [--mic NAME] [--speaker NAME]

Use a loudspeaker, not a headset. It needs no framework and no account.
"""

import argparse

from echocancel import Conversation, EchoCancelError
from echocancel.evaluation.samples import far_speech

VOICE_RATE = 24000


def speak(audio):
    reply = far_speech(VOICE_RATE)  # from your synthesiser
    reply_s = len(reply) / VOICE_RATE
    print("Speaking. Talk over me.", flush=True)
    audio.play(reply)
    for _block in audio:  # for your recogniser
        if not audio.playing:
            return f"I said all {reply_s:.1f} s, and heard nobody."
        if audio.stats.speech_probability > 0.5:
            return f"You cut in after {audio.interrupt():.1f} s of {reply_s:.1f} s."


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for flag in "--mic", "--speaker":
        parser.add_argument(flag, help="a name from `echocancel devices`")
    devices = vars(parser.parse_args())
    print("Starting; the first run compiles, which takes about 20 s.", flush=True)
    try:
        with Conversation(rate=16000, far_rate=VOICE_RATE, **devices) as audio:
            print(speak(audio))
    except EchoCancelError as error:
        raise SystemExit(f"error: {error}") from None
