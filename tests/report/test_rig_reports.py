"""Every command answers and draws its report for a study that uses rigs with all else at once."""

import numpy as np
import pytest
from coupons import bar, beam, coupon, normal, readings, real, stretch

import fevaldesign as fd
from fevaldesign.files.results import answer


@pytest.fixture(scope="module")
def study():
    functions = {"stretch": stretch, "weight": lambda pull, density: pull * density}
    scales = fd.FunctionModel({"mass": lambda density: 2 * density})
    return bar(
        model=fd.FunctionModel(functions, suspects=["modulus"]),
        parameters={"E": normal(1, 0.02, scatter="1%"), "density": normal(1, 0.1)},
        lab={"pull": [0.2, 1]},
        observables={"stretch": {"noise_sd": "1%"}},
        cost=900,
        rigs={
            "coupon": coupon(cost=100, constraints=["stress < 0.7"], tolerances={"stress": 0.002}),
            "beam": beam(cost=400),
            "scales": {"model": scales, "observables": {"mass": {"noise_sd": 0.01}}, "cost": 10},
        },
        campaign={"predictions": [{"qoi": "weight", "tolerance": "10%"}]},
        model_error={
            "limit": {"below": 1.55, "share": 0.9},
            "budget": 2000,
            "particles": 256,
            "scenarios": 5,
        },
        validation={"tolerance": "5%", "samples": 64},
        sampling={"method": "gauss", "samples": 9},
    )


def data():
    pull, tables = np.array([0.5, 1, 1]), readings()
    return [
        *(
            table | {"observable": name}
            for table, name in zip(tables.values(), ["strain", "gauge"], strict=True)
        ),
        {"pull": pull, "stretch": real(stretch, pull=pull)},
        {"observable": "mass", "value": [2.1, 2.11, 2.09]},
    ]


@pytest.mark.parametrize(
    ("method", "takes_data", "words"),
    [
        (fd.design_prediction, False, "of the budget of 2,000"),
        (fd.predict, True, "For weight"),
        (fd.design_calibration, True, "Run the scales"),
        (fd.calibrate, True, "density"),
        (fd.validate, True, "on the rig"),
        (fd.rank, True, "stands best"),
        (fd.design, False, "run the lab"),
    ],
)
def test_the_answer_and_its_page(study, tmp_path, method, takes_data, words):
    result = method(study, *[data()] * takes_data, progress=False)
    assert words in " ".join(answer(result))
    assert "could not be drawn" not in fd.save(result, tmp_path).read_text()
    rigs = {each.rig for each in result.planned_experiments()}
    assert len(list(tmp_path.glob("data_sheet*.csv"))) == len(rigs)
