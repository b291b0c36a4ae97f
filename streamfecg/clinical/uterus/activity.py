"""The scale of uterine activity, and why it may be unknown."""

STEP_S = 2.0  # activity is measured this often
REST, RAISED, PEAK = 10.0, 22.0, 34.0  # of 100: a contraction stays over RAISED, and reaches PEAK

STATES = ("known", "learning", "filtered", "lost", "movement", "breathing")
KNOWN, LEARNING, FILTERED, LOST, MOVEMENT, BREATHING = range(len(STATES))


def steps(duration_s: float) -> int:
    return round(duration_s / STEP_S)
