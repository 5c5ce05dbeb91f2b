"""The parts of a study that could change a command's answer, and that it does not use."""

from fevaldesign.study.keys import StudyKeys

#: By the stem of its result's file, the name of each command that leaves some part unused.
_COMMANDS = {
    "influence": "influence",
    "design": "design",
    "ranking": "rank",
    "validation": "validate",
    "calibration": "calibrate",
    "calibration_design": "design-calibration",
    "prediction_design": "design-prediction",
    "prediction": "predict",
}
_OF_READINGS = ("validate", "calibrate", "design-calibration")


def unused_parts(study: StudyKeys, file_stem: str) -> list[str]:
    """Return a warning for each part of the study that the command of ``file_stem`` ignores."""
    command, further = _COMMANDS.get(file_stem), study.campaign.predictions
    biased, budget = study.biases, study.model_error.budget
    has_cost = any(study.on_rig(name).cost for name in study.rig_names)
    unasked = sum(not each.has_requirement for each in further)
    #: For each part: whether the study has it, the commands that do not use it, and the words.
    parts = [
        (
            study.scatter,
            ("influence", "design", "rank", "validate", "design-calibration"),
            f"the scatter of {', '.join(study.scatter)}, and takes every specimen for the mean "
            "one. 'calibrate', 'design-prediction' and 'predict' use it",
        ),
        (
            biased,
            _OF_READINGS,
            f"the bias_sd of {', '.join(biased)}, and takes the readings as unbiased. "
            "'design-prediction' and 'predict' use it",
        ),
        (
            study.all_tolerances,
            ("rank", *_OF_READINGS),
            "[tolerances], and takes every setting as exact. 'design', 'design-prediction' and "
            "'predict' use them",
        ),
        (
            further,
            ("design-prediction",),
            "campaign.predictions, and designs for the main prediction alone",
        ),
        (
            unasked,
            ("predict",),
            f"{unasked} of campaign.predictions. Give each a tolerance or a limit of its own",
        ),
        (
            budget is None and has_cost,
            ("design-prediction", "design-calibration"),
            "the cost of a run, and so may choose a costly rig. Set budget under [model_error]",
        ),
        (
            len(study.rig_names) > 1 and has_cost,
            ("design",),
            "the cost of a run. 'design-prediction' and 'design-calibration' spend a budget",
        ),
        (
            budget and (study.model_error.repeats or study.model_error.specimens),
            ("design-prediction",),
            "model_error.repeats or specimens under a budget, which pays for a new specimen in "
            "each run",
        ),
        (
            budget and study.calibration.experiments,
            ("design-calibration",),
            "calibration.experiments, since model_error.budget sets the number of runs",
        ),
        (
            (study.sensors.count > 1 and budget is None) or study.sensors.spacing,
            ("design-prediction",),
            "[sensors], so its sensors may be more, or closer together, than that allows",
        ),
    ]
    return [
        f"'{command}' does not use {words}."
        for is_given, commands, words in parts
        if is_given and command in commands
    ]
