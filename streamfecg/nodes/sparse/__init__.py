"""The online MAP sparse beat detectors, for mother and fetus."""
