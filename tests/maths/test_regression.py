import numpy as np

from streamst.maths.regression import learn_and_solve, ridge


def test_each_cell_gets_its_own_ridge_solution():
    rng = np.random.default_rng(0)
    features, values, penalty = rng.normal(size=(300, 9, 4)), rng.normal(size=(300, 9, 1)), rng.random((300, 4))
    gram, moment = features.mT @ features, (features.mT @ values)[..., 0]
    coefficients, inverse = ridge(gram.T, moment.T, penalty.T)
    expected = np.linalg.inv(gram + penalty[..., None] * np.eye(4))
    np.testing.assert_allclose(inverse.T, expected, atol=1e-12)
    np.testing.assert_allclose(coefficients.T, (expected @ moment[..., None])[..., 0], atol=1e-12)


def test_faded_sums_and_new_cases_give_the_ridge_solution_of_all():
    rng = np.random.default_rng(1)
    features, target, weight = rng.normal(size=(2, 3, 4, 20)), rng.normal(size=(2, 3, 20)), rng.random((2, 3, 20))
    gram, moment, penalty = np.zeros((3, 4, 4)), np.zeros((3, 4)), rng.random((3, 4))
    for step in range(2):
        gram, moment, found = learn_and_solve(gram, moment, 0.5, features[step], target[step], weight[step], penalty)
    weighted = features * weight[:, :, None] * np.array([0.5, 1.0])[:, None, None, None]
    normal = (weighted @ features.mT).sum(0) + penalty[..., None] * np.eye(4)
    np.testing.assert_allclose(found, np.linalg.solve(normal, (weighted @ target[..., None]).sum(0))[..., 0])


def test_many_cases_of_which_some_have_no_weight_give_the_ridge_solution():
    rng = np.random.default_rng(2)
    features, target, penalty = rng.normal(size=(2, 7, 301)), rng.normal(size=(2, 301)), rng.random((2, 7))
    weight = rng.random((2, 301)) * (rng.random((2, 301)) > 0.3)
    gram, _, found = learn_and_solve(np.zeros((2, 7, 7)), np.zeros((2, 7)), 1.0, features, target, weight, penalty)
    weighted = features * weight[:, None]
    np.testing.assert_allclose(gram, np.tril(weighted @ features.mT))
    normal = weighted @ features.mT + penalty[..., None] * np.eye(7)
    np.testing.assert_allclose(found, np.linalg.solve(normal, weighted @ target[..., None])[..., 0])


def test_identical_features_with_next_to_no_penalty_still_fit():
    line = np.linspace(1e5, 3e5, 40)[None]
    features, penalty = np.repeat(line[:, None], 3, 1), np.full((1, 3), 1e-9)
    found = learn_and_solve(np.zeros((1, 3, 3)), np.zeros((1, 3)), 1.0, features, 2 * line, line * 0 + 1, penalty)[2]
    np.testing.assert_allclose(found @ features[0], 2 * line)
