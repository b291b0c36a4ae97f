from dataclasses import dataclass

from streamfecg.graph import SIGNAL, Node


class Gain(Node):
    inputs = {"leads": SIGNAL}
    outputs = {"scaled": SIGNAL}

    @dataclass(frozen=True)
    class Settings:
        factor: float = 1.0

    def setup(self, leads):
        return {"scaled": leads}

    def process(self, leads):
        return {"scaled": self.settings.factor * leads}
