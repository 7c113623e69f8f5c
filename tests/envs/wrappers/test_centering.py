import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

from qcodesign.envs import Choice, CoDesignEnv, Learnable, Scaling
from qcodesign.envs.wrappers.centering import CenteredActionMap

kp, kd = sympy.symbols("kp kd")


@pytest.fixture(scope="module")
def plants(make_pendulum):
    ranges = [((0, 20), (0.1, 900)), ((-100, 1000), (-50, -2)), ((3, 3), Choice([4, 1, 2]))]
    return [make_pendulum(gains=dict(zip((kp, kd), pair, strict=True))) for pair in ranges]


@given(st.integers(0, 2), st.lists(st.floats(0, 1), min_size=8, max_size=8))
def test_zero_maps_to_center_and_map_is_invertible(plants, plant_index, fractions):
    plant, (low, high) = plants[plant_index], plants[plant_index].bounds
    center, other = plant.choices.snap_to_values(low + np.reshape(fractions, (2, 4)) * (high - low))
    action_map = CenteredActionMap(plant, center)
    np.testing.assert_allclose(action_map.to_params(np.zeros(4)), center, atol=1e-9)
    actions = action_map.to_actions(other)
    assert np.abs(actions).max() <= 1
    np.testing.assert_allclose(action_map.to_params(actions), other, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("gain", [1.0, 10.0, 500.0])
def test_small_action_changes_gain_proportionally(plants, gain):
    action_map = CenteredActionMap(plants[0], np.array([10, gain, 1, 0.1]))
    assert action_map.to_params(np.full(4, 0.1))[1] == pytest.approx(gain * np.exp(0.15), rel=1e-3)


def test_learnable_applies_center_and_rejects_invalid_one(plants):
    env, center = CoDesignEnv(plants[0]), [7.0, 3.0, 2.0, 0.25]
    scaled = Learnable(env, Scaling(centre=center))
    scaled.reset()
    np.testing.assert_allclose(scaled.step(np.zeros(4))[4]["params"], center)
    for invalid, message in [([1, 2], "shape"), ([21, 3, 2, 0], "outside"), ([np.nan] * 4, "NaN")]:
        with pytest.raises(ValueError, match=f"centre.*{message}"):
            Learnable(env, Scaling(centre=invalid))
