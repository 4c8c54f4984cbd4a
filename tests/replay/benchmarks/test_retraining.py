from replay.benchmarks.skill import retraining


def test_the_recipe_prints_its_comparisons(capsys):
    retraining.main(["--quick"])
    said = capsys.readouterr().out
    assert "simulated, mv-stdm: 0 of 1 fits promoted" in said
    assert said.count("without: 1.000") == 3
    assert "beside a fit" in said
