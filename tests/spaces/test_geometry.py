"""Each space against SciPy, RoMa and the matrix exponential, in values and in derivatives."""

import math

import pytest
import roma
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation as SciPy
from torch.func import jacfwd, jacrev

from experiments.common import seeded
from torchflow import spaces

from ..support import assert_near, tensor
from .systems import POSE2, POSE3, ROTATION, SPHERE, UnitComplex, points_of

MIXED = spaces.Product(spaces.Circle(), ROTATION, spaces.Euclidean(2), SPHERE)
SPACES = [spaces.Euclidean(2), spaces.Circle(), ROTATION, POSE2, POSE3, MIXED]
SPACES += [spaces.Sphere(2), SPHERE, spaces.Sphere(5)]
ANGLES = [0, 1e-20, 1e-6, 1e-3, 0.09, 0.11, 0.19, 0.21, 0.49, 0.51, 0.99, 1.01, 2, math.pi - 1e-4]
AXIS = tensor([2, -3, 6]) / 7
each_space = pytest.mark.parametrize("space", SPACES, ids=repr)
each_group = pytest.mark.parametrize("space", [ROTATION, POSE2, POSE3], ids=repr)


def matrix_of(space, point):
    """A point of a group as the matrix that acts on (vector, 1)."""
    if space == POSE2:
        c, s, (x, y) = point[2].cos(), point[2].sin(), point[:2]
        return torch.stack([c, -s, x, s, c, y, 0 * x, 0 * x, 0 * x + 1]).view(3, 3)
    position = point[:3] if space == POSE3 else 0 * point[:3]
    top = torch.cat([roma.unitquat_to_rotmat(point[-4:]), position[:, None]], 1)
    return torch.cat([top, top.new_tensor([[0, 0, 0, 1]])])


def exponential_of(space, tangent):
    if space == POSE2:
        x, y, w = tangent
        return torch.stack([0 * w, -w, x, w, 0 * w, y, *[0 * w] * 3]).view(3, 3).matrix_exp()
    (a, b, c), (x, y, z) = tangent[-3:], tangent[:3] * (space == POSE3)
    o = 0 * a
    return torch.stack([o, -c, b, x, c, o, -a, y, -b, a, o, z, o, o, o, o]).view(4, 4).matrix_exp()


def tangent_of(space, angle):
    """A tangent that turns by this angle, and for a pose also moves."""
    if space == POSE2:
        return tensor([0.7, -1.2, angle])
    return torch.cat([tensor([0.7, -1.2, 0.4][: 3 * (space == POSE3)]), angle * AXIS])


def with_derivatives(function, x):
    return function(x), jacrev(function)(x), jacrev(jacrev(function))(x)


@each_space
@given(seed=st.integers(0, 10**6), spread=st.sampled_from([1e-9, 1e-3, 0.3, 3.0]))
def test_retract_undoes_difference(space, seed, spread):
    b = points_of(space, 8, seeded(seed))
    steps = spread * torch.randn(8, space.dimension, dtype=b.dtype, generator=seeded(seed + 1))
    a = space.retract(b, steps)
    back = space.retract(b, space.difference(a, b))
    assert_near(space.canonical(back), space.canonical(a), 1e-11)
    if spread < 1:
        assert_near(space.difference(a, b), steps, 1e-12)


def test_rotations_agree_with_scipy_and_roma():
    a, b = (points_of(ROTATION, 200, seeded(k), 2.0) for k in (0, 1))
    v = torch.randn(200, 3, dtype=a.dtype, generator=seeded(2))
    first, second = SciPy.from_quat(a), SciPy.from_quat(b)
    assert_near(ROTATION.difference(a, b), (second.inv() * first).as_rotvec(), 1e-13)
    assert_near(ROTATION.act(a, v), first.apply(v.numpy()), 1e-13)
    for ours, theirs in [
        (ROTATION.retract(a, v), first * SciPy.from_rotvec(v.numpy())),
        (ROTATION.compose(a, b), first * second),
        (ROTATION.invert(a), first.inv()),
    ]:
        assert_near(ROTATION.canonical(ours), theirs.as_quat(canonical=True), 1e-13)
    assert_near(ROTATION.retract(a, v), roma.quat_product(a, roma.rotvec_to_unitquat(v)), 1e-13)
    between = roma.quat_product(roma.quat_conjugation(b), a)
    assert_near(ROTATION.difference(a, b), roma.unitquat_to_rotvec(between), 1e-9)


@each_group
def test_operations_are_those_of_the_matrices(space):
    a, b = points_of(space, 2, seeded(3))
    vector = tensor([0.3, -2, 1.5][: 2 + (space != POSE2)])
    first, second = matrix_of(space, a), matrix_of(space, b)
    assert_near(matrix_of(space, space.compose(a, b)), first @ second, 1e-13)
    assert_near(matrix_of(space, space.invert(a)), first.inverse(), 1e-13)
    assert_near(space.act(a, vector), first[:-1] @ torch.cat([vector, tensor([1])]), 1e-13)


def test_a_circle_turns_the_plane():
    circle, a = spaces.Circle(), tensor([3.0])
    assert_near(circle.compose(a, a), [6 - math.tau], 1e-15)
    assert_near(circle.compose(a, circle.invert(a)), [0], 1e-15)
    assert_near(circle.act(a, tensor([2, 0])), [2 * math.cos(3), 2 * math.sin(3)], 1e-15)


@each_group
@pytest.mark.parametrize("dtype, tolerance", [(torch.float64, 1e-11), (torch.float32, 2e-5)])
def test_retract_has_two_accurate_derivatives_from_zero_to_a_half_turn(space, dtype, tolerance):
    (point,) = points_of(space, 1, seeded(4))
    tangents = torch.stack([tangent_of(space, angle) for angle in ANGLES])

    def ours(v):
        return matrix_of(space, space.retract(point.to(v), v))

    def exact(v):
        return matrix_of(space, point) @ exponential_of(space, v)

    found = torch.vmap(lambda v: with_derivatives(ours, v))(tangents.to(dtype))
    for k, tangent in enumerate(tangents):
        for ours_there, expected in zip(found, with_derivatives(exact, tangent), strict=True):
            assert_near(ours_there[k], expected, tolerance)


@pytest.mark.parametrize("space", [ROTATION, POSE2, POSE3, SPHERE], ids=repr)
@pytest.mark.parametrize("dtype, tolerance", [(torch.float64, 1e-10), (torch.float32, 5e-5)])
def test_difference_inverts_retract_to_the_second_derivative(space, dtype, tolerance):
    (point,) = points_of(space, 1, seeded(5)).to(dtype)
    if space == SPHERE:
        tangents = tensor([*ANGLES[:-1], 2.6])[:, None] * tensor([0.6, -0.8])
    else:
        tangents = torch.stack([tangent_of(space, angle) for angle in ANGLES])

    def round_trip(v):
        return space.difference(space.retract(point, v), point)

    value, slope, bend = torch.vmap(lambda v: with_derivatives(round_trip, v))(tangents.to(dtype))
    assert_near(value, tangents, tolerance)
    assert_near(slope, torch.eye(space.dimension).expand_as(slope), tolerance)
    assert_near(bend, torch.zeros_like(bend), tolerance)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_exact_half_turn_is_the_same_for_either_sign(dtype):
    q, still = tensor([0.6, -0.8, 0, 0]).to(dtype), tensor([0, 0, 0, 1]).to(dtype)
    found = with_derivatives(lambda a: ROTATION.difference(a, still), q)
    assert all(part.isfinite().all() for part in found)
    assert_near(found[0].abs(), math.pi * q[:3].abs(), 1e-6)
    assert torch.equal(ROTATION.difference(-q, still), found[0])
    assert torch.equal(ROTATION.canonical(-q), ROTATION.canonical(q))


def test_a_sphere_follows_great_circles_from_anywhere():
    poles = torch.cat([torch.eye(3), -torch.eye(3)]).double()
    b = torch.cat([poles, points_of(SPHERE, 100, seeded(6), 2.0)])
    step = tensor([0.9, -1.2])
    a = SPHERE.retract(b, step)
    assert_near((a * b).sum(1), torch.full((106,), math.cos(1.5), dtype=b.dtype), 1e-14)
    assert_near(SPHERE.difference(a, b), step.expand(106, 2), 1e-14)
    assert_near(SPHERE.difference(-b, b).norm(dim=1), [math.pi] * 106, 1e-7)
    assert_near(jacfwd(SPHERE.retract, 1)(poles[2], 0 * step), torch.eye(3)[:, :2], 0)


@each_space
def test_the_steps_from_the_mean_cancel(space):
    centres = points_of(space, 6, seeded(7), 2.0).view(2, 3, 1, -1)
    steps = torch.randn(2, 3, 40, space.dimension, dtype=torch.float64, generator=seeded(8))
    points = space.canonical(space.retract(centres, 0.3 * steps))
    weights = torch.rand(2, 3, 40, dtype=torch.float64, generator=seeded(9)).softmax(-1)
    mean = space.mean(points, weights)
    left = (weights[..., None] * space.difference(points, mean[:, :, None])).sum(2)
    assert_near(left, torch.zeros_like(left), 1e-6)
    assert_near(space.mean(points[1, 2], weights[1, 2]), mean[1, 2], 1e-14)


def test_the_mean_of_rotations_ignores_signs_and_has_the_right_gradient():
    points = ROTATION.retract(
        tensor([1, 0, 0, 0]), 0.2 * tensor([[1, 2, 0], [0, -1, 1], [3, 0, 1]])
    )
    weights, signs = tensor([0.5, 0.3, 0.2]), tensor([[1], [-1], [-1]])
    mean = ROTATION.mean(points, weights)
    assert_near(ROTATION.mean(signs * points, weights), mean, 1e-15)
    chordal = tensor(SciPy.from_quat(points).mean(weights.numpy()).as_quat())
    assert ROTATION.difference(mean, chordal).norm() < 0.005
    assert torch.autograd.gradcheck(
        ROTATION.mean, (points.requires_grad_(), weights.requires_grad_())
    )


@pytest.mark.parametrize("space", [ROTATION, POSE2, POSE3, SPHERE, MIXED], ids=repr)
def test_log_volume_is_the_determinant_of_the_transport(space):
    points = points_of(space, 5, seeded(10))
    steps = 0.7 * torch.randn(5, space.dimension, dtype=torch.float64, generator=seeded(11))
    slopes = space.transport(points, steps, space.retract(points, steps))
    assert_near(space.recentred(points, steps, torch.eye(space.dimension).to(steps)), slopes, 1e-9)
    assert_near(space.log_volume(points, steps), slopes.slogdet().logabsdet, 1e-12)


def test_a_product_takes_a_users_space_without_its_sizes():
    space = spaces.Product(spaces.Euclidean(1), UnitComplex())
    points = space.retract(tensor([5, -1, 0]), tensor([[1, 0.3], [3, -0.1]]))
    assert_near(space.difference(points, tensor([5, -1, 0])), [[1, 0.3], [3, -0.1]], 1e-14)
    expected = [7, -math.cos(0.1), -math.sin(0.1)]
    assert_near(space.mean(points, tensor([0.5, 0.5])), expected, 1e-14)


def test_a_subclass_gets_its_mean():
    class Positive(spaces.Space):
        def retract(self, point, tangent):
            return point * tangent.exp()

        def difference(self, a, b):
            return (a / b).log()

    assert_near(Positive().mean(tensor([[1], [100]]), tensor([0.5, 0.5])), [10], 1e-13)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: ROTATION.retract(torch.ones(4), torch.ones(4)), r"tangent of Rotation\(\) has 3"),
        (lambda: POSE3.act(torch.ones(4), torch.ones(3)), r"point of Pose3\(\) has 7"),
        (lambda: MIXED.difference(torch.ones(9), torch.ones(9)), "has 10 number"),
        (lambda: ROTATION.mean(torch.ones(5, 4), torch.ones(4)), "weights of shape"),
        (lambda: ROTATION.invert([0, 0, 0, 1]), "takes tensors"),
        (lambda: spaces.Sphere(1), "at least 2"),
        (lambda: spaces.Product(spaces.Rotation), r"such as spaces.Rotation\(\)"),
        (lambda: spaces.Product(UnitComplex(), UnitComplex()), "attribute size"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@each_space
def test_the_short_ways_give_the_same_points(space):
    a, b = (points_of(space, 20, seeded(k), 2.0) for k in (12, 13))
    step = space.difference(a, b)
    assert_near(space.reached(b, step), space.canonical(a), 1e-12)
    near = space.aligned(space.canonical(a), b)
    assert_near(space.canonical(near), space.canonical(a), 1e-12)
    assert ((near - b).norm(dim=1) <= (space.canonical(a) - b).norm(dim=1) + 1e-12).all()
