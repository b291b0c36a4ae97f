"""What one bed is to do, as the command line or a ward file states it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamfecg.pipelines.monitor import Monitor
    from streamfecg.sources.base import Source

DEFAULT_BED = "bed1"
WAVE_BATCH_S = 0.1


@dataclass(frozen=True)
class BedConfig:
    source: str
    name: str = DEFAULT_BED
    channels: str | None = None
    reference: str | None = None
    fs: float | None = None
    override_fs: bool = False
    baud: int | None = None
    scale_uv: float | None = None
    seed: int = 0
    speed: float = 1.0
    block: int | None = None
    duration: float | None = None  # seconds of signal
    record: str | None = None
    pipeline: str = "default"
    settings: dict[str, Any] = field(default_factory=dict)
    toco: str | None = None
    fetuses: int | None = None
    wave_batch_s: float = WAVE_BATCH_S  # of signal in each message; a ward sets it, not the user

    def make_source(self) -> Source:
        """The source, not yet open."""
        from streamfecg.sources.spec import make_source

        return make_source(
            self.source,
            channels=self.channels,
            reference=self.reference,
            fs=self.fs,
            override_fs=self.override_fs,
            speed=self.speed,
            block=self.block,
            baud=self.baud,
            scale_uv=self.scale_uv,
            seed=self.seed,
            toco=self.toco,
            fetuses=self.fetuses,
        )

    def make_monitor(self, source: Source) -> Monitor:
        """For a source whose columns are known: a device must be open."""
        from streamfecg.pipelines.ctg_files import monitor_for

        return monitor_for(source, self.pipeline, self.settings)
