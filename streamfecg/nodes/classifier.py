"""The normal/abnormal beat classifier of Sarfraz et al.: a network with one hidden layer of 20 tanh units."""

from __future__ import annotations

import json
import math
import warnings
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamfecg.errors import InputError
from streamfecg.events import Beat, Measure
from streamfecg.graph import EVENTS, SIGNAL, Array, Node, Stream
from streamfecg.nodes.beat_windows import BeatWindows

FORMAT = 1  # of the weights file; it fixes the features too
HIDDEN_UNITS = 20
POINTS, AVERAGED = 32, 4  # the window is reduced to so many points, each the mean of so many
OFFSETS_S = np.linspace(-0.2, 0.4, POINTS * AVERAGED)
REMEMBERED_BEATS = 31
LARGEST_FILE = 1_000_000


class Weights(NamedTuple):
    hidden: Array  # (POINTS, units)
    hidden_bias: Array  # (units,)
    output: Array  # (units,)
    output_bias: Array  # ()

    def probability(self, features: Array) -> Array:
        """That a beat is abnormal, for one row of features or many."""
        score = np.tanh(features @ self.hidden + self.hidden_bias) @ self.output + self.output_bias
        return 0.5 + 0.5 * np.tanh(score / 2)

    def save(self, path: str | Path) -> None:
        arrays = {name: np.asarray(array).tolist() for name, array in self._asdict().items()}
        Path(path).write_text(json.dumps({"format": FORMAT, **arrays}), encoding="utf-8")

    @classmethod
    def load(cls, path: str | Path) -> Weights:
        try:
            if Path(path).stat().st_size > LARGEST_FILE:
                raise ValueError(f"it has more than {LARGEST_FILE} bytes")
            document = json.loads(Path(path).read_bytes())
            if not isinstance(document, dict) or document.get("format") != FORMAT:
                raise ValueError(f"it is not of format {FORMAT}")
            return _checked([document.get(name) for name in cls._fields])
        except (OSError, ValueError, RecursionError) as error:
            raise InputError(f"{path}: {error}; give a file that Weights.save wrote") from error


class BeatClassifier(Node):
    """Emits a Measure "beat_class" at the time of each beat, with the probability that it is abnormal.

    Departures from the paper, which does not define its features: they are the beat's distance from the median
    of the last 31, point by point and relative to its size, which carries over to other patients; one logistic output
    stands for the two linear ones; training is by L-BFGS, not Levenberg-Marquardt.
    """

    inputs = {"leads": SIGNAL, "beats": EVENTS}
    outputs = {"classes": EVENTS}

    @dataclass(frozen=True)
    class Settings:
        weights: Any = None  # a file, Weights, or its four arrays
        lead: int = 1

    def setup(self, leads: Stream) -> dict[str, Stream]:
        weights = self.settings.weights
        if weights is None:
            raise InputError("weights must name a file; make one with streamfecg.nodes.classifier.train(...).save")
        self._weights = Weights.load(weights) if isinstance(weights, str | Path) else _checked(weights)
        self._windows = BeatWindows(leads, self.settings.lead, OFFSETS_S)
        self._recent: deque[Array] = deque(maxlen=REMEMBERED_BEATS)
        return {}

    def process(self, leads: Array, beats: Sequence[Beat]) -> dict[str, Any]:
        classes = []
        for beat, window, emitted_s in self._windows.cut(leads, beats):
            features = _features(window, self._recent)
            probability = None if features is None else float(self._weights.probability(features))
            classes.append(Measure(beat.time_s, emitted_s, "beat_class", {"abnormal_probability": probability}))
        return {"classes": classes}


def beat_features(fs: float, lead: Any, beats_s: Any) -> Array:
    """What the node would feed its network: a row for each beat of one lead, NaN where it gives no verdict."""
    beats = [Beat(float(time_s), float(time_s), "maternal", 1.0) for time_s in beats_s]
    rows = {beat.time_s: row for row, beat in enumerate(beats)}
    table = np.full((len(beats), POINTS), math.nan)
    recent: deque[Array] = deque(maxlen=REMEMBERED_BEATS)
    windows = BeatWindows(Stream.numbered(fs, 1), 1, OFFSETS_S)
    for beat, window, _ in windows.cut(np.asarray(lead, dtype=float).reshape(len(lead), 1), beats):
        if (features := _features(window, recent)) is not None:
            table[rows[beat.time_s]] = features
    return table


def train(features: Array, abnormal: Any, seed: int = 0) -> Weights:
    """Fits the network to rows of `beat_features` and a truth value for each. Needs scikit-learn."""
    try:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.neural_network import MLPClassifier
    except ImportError as error:
        raise InputError("training needs scikit-learn: in the project's folder, pip install '.[train]'") from error
    if np.ndim(features) != 2 or np.shape(features) != (len(abnormal), POINTS):
        raise InputError("training needs the rows of beat_features, and one truth value for each")
    known = np.isfinite(features).all(axis=1)
    labels = np.asarray(abnormal, dtype=bool)[known]
    if labels.all() or not labels.any():
        raise InputError("training needs both normal and abnormal beats")
    network = MLPClassifier((HIDDEN_UNITS,), "tanh", solver="lbfgs", alpha=1.0, max_iter=100, random_state=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # like the paper, it stops before the error is least
        network.fit(features[known], labels)
    (hidden, output), (hidden_bias, output_bias) = network.coefs_, network.intercepts_
    return _checked([hidden, hidden_bias, output[:, 0], output_bias[0]])


def _features(window: Array, recent: deque[Array]) -> Array | None:
    """Also remembers the beat. A flat lead has no features."""
    shape = window.reshape(POINTS, AVERAGED).mean(axis=1)
    shape -= shape.mean()
    recent.append(shape)
    usual = np.median(recent, axis=0)
    size = math.sqrt(usual @ usual / POINTS)
    return np.abs(shape - usual) / size if size > 1e-9 * abs(window[0]) else None


def _checked(arrays: Any) -> Weights:
    try:
        weights = Weights(*(np.array(array, dtype=float) for array in arrays))
    except (TypeError, ValueError) as error:
        raise InputError(f"weights must be four arrays of numbers: {', '.join(Weights._fields)}") from error
    units = weights.output.size
    shapes = [(POINTS, units), (units,), (units,), ()]
    if [array.shape for array in weights] != shapes or not all((np.abs(array) < 1e100).all() for array in weights):
        raise InputError(f"weights must be finite, with the shapes {shapes}")
    return weights
