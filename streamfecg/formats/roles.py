"""Decides from its label and unit what each signal of a file is for."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from streamfecg.formats import units
from streamfecg.formats.signal_file import Signal

ABDOMINAL, REFERENCE, UNUSED = "abdominal", "reference", "unused"
FHR, MHR, TOCO = "fetal rate", "maternal rate", "toco"

# A pattern must match one whole word of a label, and the first that does so decides.
_KINDS = {
    "scalp": r"direct\w*|\w*scalp\w*|fse|decg|spiral|kopfschwarte\w*",
    "status": r"status|stat|state|trig|triggers?|markers?|marks?|events?|annotations?|sync|flags?|digital|battery"
    r"|labels?|f?qrs|mqrs|beats?|quality|impedance|loff|checksum|crc|comments?|notes?",
    "accelerometer": r"acc[xyz]?|[xyz]acc\w*|accel\w*|gyr\w*|mag[xyz]?|imu|[ag][xyz]",
    "abdominal": r"abd\w*|aecg|bauch\w*|belly",
    "time": r"time|times|timestamps?|elapsed|clock|date|datetime|zeit|temps|tiempo|tempo|tijd|millis|micros",
    "counter": r"index|idx|counter|n?seq|sequence|packet|frame|row",
    "thoracic": r"tho|thr|thor\w*|chest|mecg|maternal|mother|brust\w*",
    "auxiliary": r"aux|analog|dc|saw|\w*rsp|resp\w*|toco|uc|[fm]?hr|temp|temperature|spo|pleth|ppg|eda|gsr",
}
LEADS = ("abdominal", "thoracic", "scalp")
_NEVER = {
    "scalp": "a scalp lead",
    "status": "a status channel",
    "accelerometer": "a motion sensor",
    "time": "a time channel",
    "counter": "a counter",
}
# A pattern must match all the words of a label, so that "FHR quality" is no rate.
_CTG_TRACES = {
    FHR: r"(fhr|fo?etal (hr|heart ?rate))( [ab])?( in)?( bpm)?",
    MHR: r"(mhr|maternal (hr|heart ?rate|pulse))( in)?( bpm)?",
    TOCO: r"(uc|ua|toco|iup|(uterine )?(activity|contractions?))( (nd|mmhg|kpa|au))?",
}
_ADULT_LEAD = re.compile(r"((ecg|ekg|lead)[\s_-]*)*(\d|(ml)?i{1,3}|av[rlf]|v[1-6])?", re.IGNORECASE)


@dataclass(frozen=True)
class Role:
    use: str  # ABDOMINAL, REFERENCE, FHR, MHR, TOCO or UNUSED
    reason: str = ""
    forbidden: bool = False  # not even --channels makes it a lead
    guessed: bool = False  # its label says nothing


def words(label: str) -> list[str]:
    """The runs of letters in a label, in lower case and without accents."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", label) if not unicodedata.combining(c))
    return re.findall("[a-z]+", plain.lower())


def kind_of(label: str) -> str:
    """One of the keys of `_KINDS`, or "" for a label that tells nothing."""
    for text in (label, re.sub("(?<=[a-z])(?=[A-Z])", " ", label)):  # "aECG" is one word, "SampleIndex" two
        for kind, pattern in _KINDS.items():
            if any(re.fullmatch(pattern, word) for word in words(text)):
                return kind
    return ""


def ctg_trace(label: str) -> str:
    """FHR, MHR or TOCO for a trace of an ordinary fetal monitor, else ""."""
    text = " ".join(words(label))
    return next((use for use, pattern in _CTG_TRACES.items() if re.fullmatch(pattern, text)), "")


def why_no_toco(label: str) -> str:
    """Why --toco cannot take this signal, or "" if it can."""
    never = _NEVER.get(kind_of(label))
    return f"{label} is {never}, and never an input; leave it out of --toco" if never else ""


def assign(signals: Sequence[Signal]) -> list[Role]:
    """The role of each signal when the user names none."""
    labelled = [_by_label(signal) for signal in signals]
    any_abdominal = any(role is not None and role.use == ABDOMINAL for role in labelled)
    return [role or _unlabelled(signal, any_abdominal) for signal, role in zip(signals, labelled, strict=True)]


def _by_label(signal: Signal) -> Role | None:
    kind = kind_of(signal.name)
    if kind in _NEVER:
        return Role(UNUSED, _NEVER[kind], forbidden=True)
    if signal.use == TOCO:
        return Role(TOCO, "a tocometer", forbidden=True)
    if signal.use:
        return Role(signal.use, "as recorded")
    if units.microvolts(signal.unit) is None and not units.is_uncalibrated(signal.unit):
        return Role(UNUSED, f"in {signal.unit}, not a voltage", forbidden=units.is_unit(signal.unit))
    if signal.unused or kind == "auxiliary" or ctg_trace(signal.name):
        return Role(UNUSED, signal.unused or "an auxiliary channel", signal.forbidden)
    return {"abdominal": Role(ABDOMINAL), "thoracic": Role(REFERENCE)}.get(kind)


def _unlabelled(signal: Signal, any_abdominal: bool) -> Role:
    if not any_abdominal:
        return Role(ABDOMINAL, "assumed: no lead is labelled abdominal", guessed=True)
    if not signal.name.isdigit() and _ADULT_LEAD.fullmatch(signal.name):
        return Role(REFERENCE, "an ECG lead beside the abdominal ones")
    return Role(UNUSED, "not labelled abdominal or thoracic")
