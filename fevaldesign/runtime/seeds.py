"""The independent streams of random numbers that follow from a study's seed."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """A use of random numbers. Results and checkpoints depend on these values, so they stay."""

    PARAMETER_SAMPLES = 1
    SEARCH = 2
    TAYLOR_TEST = 3
    SETTING_ERRORS = 4
    SENSOR_SCAN = 5
    SENSOR_SEARCH = 6
    CALIBRATION_DESIGN = 7
    CALIBRATION_DESIGN_SEARCH = 8
    PREDICTION_DESIGN = 9
    MODEL_ERROR = 10
    BACK_TEST = 11
    NEXT_EXPERIMENT = 12
    VERIFIED_EXPERIMENTS = 13
    DRIFTS = 14
    INDEPENDENCE_SAMPLER = 15
    SCATTER_IN_PREDICT = 16
    LIMIT = 17
    SCATTER_IN_CALIBRATE = 18
    RIG_SCENARIOS = 19
    IMPORTANCE_SAMPLE = 31
    TRAINING_SCENARIOS = 32

    # These steps of a calibration share their values with steps of other commands.
    NORMAL_APPROXIMATION = 3
    FIT_STARTS = 4
    ENSEMBLE_SAMPLER = 5
    CHAIN_THINNING = 6
    DATA_THINNING = 13

    def of(self, seed: int) -> np.random.Generator:
        """Return a new generator at the start of this stream, for a study's ``seed``."""
        return np.random.default_rng([seed, self.value])
