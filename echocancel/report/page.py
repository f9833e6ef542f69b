"""The report: one HTML page with no script, which loads nothing from elsewhere."""

import base64
import io
from html import escape

import numpy as np
import soundfile
import soxr

from echocancel.files.process import Outcome
from echocancel.numerics.arrays import Floats
from echocancel.report import plots
from echocancel.report.recorder import EXCERPT_S, Recorder
from echocancel.report.summary import diagnose, summarise

_POLICY = (
    "default-src 'none'; img-src data:; media-src data:; style-src 'unsafe-inline'"
)
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2329; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin-top: 2rem }
th { text-align: left; vertical-align: top; padding-right: 1.5rem; white-space: nowrap }
img, audio { width: 100% }
#diagnosis { background: #f1f4f7; padding: .1rem 1rem; margin: 1rem 0 }
#players { display: flex; flex-wrap: wrap; gap: 1rem }
figure { flex: 1 1 18rem; margin: 0 }
"""
_SLIPS_NOTE = """<p>Slips are timed in the mic. Plus: the far track lacks that much
audio, or the mic has it extra. Minus: the reverse. The echo of sound that the far track
lacks cannot be removed.</p>"""


def render(outcome: Outcome, recorder: Recorder, nmsd_db: float | None) -> bytes:
    pair = outcome.pair
    files = {"Far end": pair.far, "Mic": pair.mic, "Output": outcome.out}
    all_slips = len(outcome.alignment.slips)
    table = "\n".join(
        f"<tr><th>{name}<td>{escape(str(value))}"
        for name, value in (files | summarise(outcome, nmsd_db, all_slips)).items()
    )
    verdict, causes = diagnose(outcome)
    findings = [f"Warning: {warning}." for warning in outcome.warnings] + causes
    items = "".join(f"<li>{escape(finding)}" for finding in findings)
    spectrograms = _url(
        "image/jpeg", plots.spectrograms(outcome, recorder.spectrograms_db)
    )
    curves = _url("image/png", plots.curves(outcome))
    path = _url("image/png", plots.echo_path(outcome))
    page = f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Echo report: {escape(pair.mic.name)}</title>
<style>{_STYLE}</style>
<h1>Echo report: {escape(pair.mic.name)}</h1>
<section id="diagnosis">
<p><strong>{verdict}</strong></p>
{items and f"<ul>{items}</ul>"}
</section>
<table>
{table}
</table>
{_SLIPS_NOTE if all_slips else ""}
<h2>Listen</h2>
{_players(outcome, recorder)}
<h2>Over time</h2>
<img alt="Spectrograms of the far end, the mic and the output" src="{spectrograms}">
<img alt="ERLE, speech, echo delay and rejected impulses over time" src="{curves}">
<h2>Echo path</h2>
<img alt="The learned echo path" src="{path}">
</html>
"""
    return page.encode(errors="replace")


def _players(outcome: Outcome, recorder: Recorder) -> str:
    audio = np.concatenate(recorder.excerpt)
    notes = ["Both are previews, at the same gain."]
    if outcome.seconds > EXCERPT_S:
        start_s, length_s = recorder.excerpt_start_s, len(audio) / outcome.rate
        notes.append(
            f"This is the part from {start_s:.0f} to {start_s + length_s:.0f} s."
        )
    if outcome.channels > 1:
        notes.append("Players and spectrograms hold the first channel.")
    audio = audio / max(abs(audio).max(), 1)
    figures = "".join(
        f"<figure><figcaption>{name}</figcaption>"
        f'<audio controls src="{_audio_url(side, outcome.rate)}"></audio></figure>'
        for name, side in zip(("Before", "After"), audio.T, strict=True)
    )
    return f'<div id="players">{figures}</div>\n<p>{" ".join(notes)}</p>'


def _audio_url(samples: Floats, rate: int) -> str:
    has_mp3 = "MP3" in soundfile.available_formats()
    new_rate = 32_000 if has_mp3 and rate > 16_000 else 16_000
    samples = np.clip(soxr.resample(samples, rate, new_rate), -1, 1)
    file = io.BytesIO()
    soundfile.write(file, samples, new_rate, format="MP3" if has_mp3 else "WAV")
    return _url("audio/mpeg" if has_mp3 else "audio/wav", file.getvalue())


def _url(media_type: str, data: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(data).decode()}"
