import math
import random

from streamfecg.clinical.persistence import Persistence


def test_counting_idle_ticks_together_changes_nothing():
    chance, changes = random.Random(0), 0
    for _ in range(100):
        timing = chance.choice([0, 1, 10]), chance.choice([0, 5]), chance.choice([math.inf, 5])
        lazy, eager = Persistence(*timing), Persistence(*timing)
        for holds in chance.choices([True, False, None], k=20):
            for _ in range(chance.choice([1, 3, 20, 90])):
                state = lazy.step(holds)
                assert state == eager.step(holds)
                eager._catch_up()
                changes += state is not None
    assert changes > 100
