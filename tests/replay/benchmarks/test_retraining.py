import re

import numpy as np

from replay.benchmarks.skill import retraining


def test_a_fit_of_the_true_model_is_promoted_earns_weight_and_lowers_the_crps(capsys):
    retraining.main(["--quick"])
    said = capsys.readouterr().out
    assert "simulated, mv-stdm: 1 of 1 fits promoted" in said
    ratios, weights = np.array(re.findall(r"without: ([\d.]+); last weight ([\d.]+)", said), float).T
    assert len(ratios) == 2
    assert ratios.mean() < 0.995
    assert weights.mean() > 0.3
    assert "beside a fit" in said
