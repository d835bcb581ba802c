"""Profile intervals against closed forms and brute force, and derived quantities against their formulas."""

import copy
import dataclasses
import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from scipy.special import digamma, gammaln
from support import close, compilations

import jaxdqn
from jaxdqn import EndStatus, curve_fit, intervals, uncertainty
from jaxdqn._api import fitting, profiles

SAMPLE = np.random.default_rng(0).normal(3, 2, 6)
S = np.linspace(0.5, 6, 10)
RATES = 10 * S / (4 + S) + 0.35 * np.random.default_rng(1).normal(size=(2, 6, S.size))


def normal(p, sample):
    return jnp.sum(jnp.log(p["sigma"]) + 0.5 * ((sample - p["mean"]) / p["sigma"]) ** 2)


def normal_fit(sample):
    return {"mean": sample.mean(-1), "sigma": sample.std(-1)}


def normal_ends(sample, z=1):
    """Return the lower ends of the mean and of sigma, and then the upper ones."""
    count, mean, sigma = sample.size, sample.mean(), sample.std()
    half = sigma * np.sqrt(np.expm1(z * z / count))

    def excess(ratio):
        return count * (np.log(ratio) + 0.5 / ratio**2 - 0.5) - z * z / 2

    low, high = (scipy.optimize.brentq(excess, 1, far) for far in (0.01, 100))
    return np.array([[mean - half, low * sigma], [mean + half, high * sigma]])


def ends_of(found):
    return np.array([np.stack(jax.tree.leaves(each), -1) for each in (found.lower, found.upper)]).squeeze()


def assert_ends(found, expected, share=0.005):
    """Compare the ends, to within a share of each interval's half-width."""
    found, expected = found if isinstance(found, np.ndarray) else ends_of(found), np.asarray(expected)
    assert found.shape == expected.shape and np.all(
        abs(found - expected) <= share * np.ptp(expected, axis=0) / 2
    )


def statuses(found):
    return [np.hstack(jax.tree.leaves(each)).tolist() for each in (found.lower_status, found.upper_status)]


def test_a_normal_sample_in_any_units_and_at_any_level(float32):
    for unit, origin, level in [(1, 0, 0.6826895), (1e-9, 0, 0.95), (1e6, 1e8, 0.999)]:
        sample, z = origin + unit * SAMPLE, scipy.stats.norm.ppf(0.5 + level / 2)
        with compilations() as compiled:
            found = intervals(normal, normal_fit(sample), (sample,), level=level)
        assert found.ok and found.lower["mean"].dtype == "float32" and (unit == 1 or not compiled)
        assert_ends(found, normal_ends(sample, z))
    assert_ends(intervals(normal, normal_fit(SAMPLE), (SAMPLE,), scale=4), normal_ends(SAMPLE, 2))
    lines = repr(intervals(normal, normal_fit(SAMPLE), (SAMPLE,))).splitlines()
    low, high = normal_ends(SAMPLE)[:, 1] - SAMPLE.std()
    assert lines[1].split() == ["parameter", "value", "minus", "plus"]
    np.testing.assert_allclose(np.array(lines[3].split()[1:], float), [SAMPLE.std(), low, high], rtol=0.01)


def test_of_and_a_mask(float32):
    found = intervals(normal, normal_fit(SAMPLE), (SAMPLE,), of="sigma")
    assert found.ok and np.isnan(found.lower["mean"]) and "mean" not in repr(found)
    assert statuses(found) == [[EndStatus.NOT_PICKED, EndStatus.FOUND]] * 2
    assert_ends(ends_of(found)[:, 1], normal_ends(SAMPLE)[:, 1])
    found = intervals(normal, {"mean": SAMPLE.mean(), "sigma": 2.0}, (SAMPLE,), mask={"sigma": False})
    assert_ends(found, [[SAMPLE.mean() + side * 2 / 6**0.5, 2] for side in (-1, 1)])
    assert statuses(found) == [[EndStatus.FOUND, EndStatus.FIXED]] * 2 and "fixed" in repr(found)


def on_off(p, counts):
    expected = jnp.stack([p["signal"] + p["background"], 3 * p["background"]])
    return jnp.sum(expected - counts * jnp.log(expected))


def on_off_rise(signal, counts, best):
    def value(background, signal=signal):
        return signal + 4 * background - counts @ np.log([signal + background, 3 * background])

    least = scipy.optimize.minimize_scalar(value, bounds=(1e-3, 50), options={"xatol": 1e-9}).fun
    return least - value(best["background"], best["signal"])


@pytest.mark.parametrize("counts", [(2.0, 12.0), (5.0, 12.0)], ids=["at it", "near it"])
def test_a_signal_at_its_bound_gets_an_upper_limit(counts, float32):
    counts = np.array(counts)
    best = {"signal": max(counts[0] - 4, 0.0), "background": min(counts.sum() / 4, 4.0)}
    found = intervals(on_off, best, (counts,), bounds=(0, None), level=0.9)
    limit = scipy.optimize.brentq(lambda s: on_off_rise(s, counts, best) - 2.705543 / 2, best["signal"], 50)
    assert found.ok and found.lower["signal"] == 0 and found.lower_status["signal"] == EndStatus.BOUND
    assert abs(found.upper["signal"] / limit - 1) < 0.003 and "lower end at its bound" in repr(found)


def shaped(x, kind):
    """One program for many profiles of x[0], along which x[1] follows."""
    u, inf = x[0], jnp.inf
    cases = [
        u**4,
        0.3 * u**2 / (1 + u**2),
        0.3 * u**2 / (1 + u**2) + 0.2 * (u / 1e4) ** 2,
        jnp.where(
            u < 0, 0.5 * u**2, 0.5 * u**2 * jnp.exp(-3 * jnp.maximum(u, 0)) - 0.02 * u**3 + 0.002 * u**4
        ),
        jnp.where(u > 0.3, jnp.nan, 0.5 * u**2),
        jnp.where(u > 0.3, inf, 0.5 * u**2),
        0.5 * u**2 + 5 * (u > 0.5),
        0.5 * u**2 + 1e8,
        0.5 * (u - 1) ** 2,
        0 * u,
        0.5 * (jnp.maximum(abs(u) - 3, 0) / 0.01) ** 2,
    ]
    return jnp.select([kind == index for index in range(len(cases))], cases) + 0.5 * (x[1] - jnp.tanh(u)) ** 2


FOUND, INFINITE, FAILED = EndStatus.FOUND, EndStatus.INFINITE, EndStatus.FAILED
SHAPES = {
    "quartic": ([-(0.5**0.25), 0.5**0.25], [FOUND] * 2, ""),
    "asymptote": ([-np.inf, np.inf], [INFINITE] * 2, "never rises"),
    "asymptote and a weak prior": ([-1e4, 1e4], [FOUND] * 2, ""),
    "lower minimum": ([-1, np.nan], [FOUND, EndStatus.LOWER_MINIMUM], "Solve again"),
    "nan": ([-1, np.nan], [FOUND, FAILED], "give bounds"),
    "inf": ([-1, np.nan], [FOUND, FAILED], "give bounds"),
    "step": ([-1, np.nan], [FOUND, FAILED], "smooth"),
    "large f": ([np.nan] * 2, [EndStatus.ROUNDING] * 2, "float64"),
    "no minimum": ([np.nan] * 2, [EndStatus.NO_MINIMUM] * 2, "not a minimum"),
    "flat": ([-np.inf, np.inf], [INFINITE] * 2, "never rises"),
    "flat with walls": ([-3.01, 3.01], [FOUND] * 2, ""),
}


@pytest.mark.parametrize("name", SHAPES)
def test_every_end_is_right_or_says_why_not(name, float32):
    (ends, codes, text), kind = SHAPES[name], np.int32(list(SHAPES).index(name))
    found = intervals(shaped, np.zeros(2), (kind,), of=np.array([True, False]))
    assert [each[0] for each in statuses(found)] == codes and text in repr(found)
    np.testing.assert_allclose(ends_of(found)[:, 0], ends, rtol=0.004)
    assert found.ok == (not np.isnan(ends).any())
    assert (shaped(found.best, kind) < shaped(jnp.zeros(2), kind)) == (name == "lower minimum")


@pytest.mark.slow
def test_one_program_finds_the_same_ends_as_the_host(float32):
    def find(kind):
        return intervals(shaped, np.zeros(2), (kind,), of=np.array([True, False]))

    found = jax.jit(jax.vmap(find))(np.arange(len(SHAPES), dtype=np.int32))
    ends, codes, _ = zip(*SHAPES.values(), strict=True)
    np.testing.assert_allclose(np.c_[found.lower[:, 0], found.upper[:, 0]], ends, rtol=0.004)
    assert np.c_[found.lower_status[:, 0], found.upper_status[:, 0]].tolist() == list(codes)
    assert "5 of 11 ok" in repr(found) and "3 of 11: An end is NaN where the solves" in repr(found)


@pytest.mark.slow
def test_under_jit_with_bounds_and_a_traced_level():
    def find(sample, level):
        return intervals(normal, normal_fit(sample), (sample,), level=level, bounds={"sigma": (0, None)})

    compiled = jax.jit(find).lower(SAMPLE, 0.95)
    assert "callback" not in compiled.as_text()
    assert_ends(compiled.compile()(SAMPLE, 0.95), normal_ends(SAMPLE, 1.959964))
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda sample: find(sample, 0.9).upper["mean"])(SAMPLE)


@pytest.mark.slow
@pytest.mark.parametrize("in_axes", [(0, 0), (None, 0)])
def test_the_host_searches_the_batch_of_an_eager_vmap(in_axes, monkeypatch):
    def find(sample, level):
        return intervals(normal, normal_fit(sample), (sample,), level=level)

    monkeypatch.setattr(profiles, "find_ends", lambda *_: pytest.fail("the searches were compiled"))
    samples = [SAMPLE, SAMPLE if in_axes[0] is None else 2 * SAMPLE + 1]
    found = jax.vmap(find, in_axes)(
        SAMPLE if in_axes[0] is None else np.array(samples), np.array([0.6827, 0.9545])
    )
    assert_ends(ends_of(found), np.stack(list(map(normal_ends, samples, (1, 2))), 1))


@pytest.mark.slow
def test_a_batch_of_several_groups(float32):
    samples = np.random.default_rng(0).normal(size=(300, 6))
    find = jax.jit(jax.vmap(lambda sample: intervals(normal, normal_fit(sample), (sample,), level=0.9545)))
    assert_ends(ends_of(find(samples)), np.stack([normal_ends(each, 2) for each in samples], 1))
    assert find.trace(samples).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.slow
def test_redundant_parameters_have_no_ends_and_the_others_stay_right(dtype):
    def redundant(p):
        return normal({"mean": p[0] + p[1], "sigma": p[2]}, SAMPLE)

    found = intervals(redundant, np.array([1, SAMPLE.mean() - 1, SAMPLE.std()]))
    assert ends_of(found)[:, :2].tolist() == [[-np.inf] * 2, [np.inf] * 2]
    assert_ends(ends_of(found)[:, 2], normal_ends(SAMPLE)[:, 1])


@pytest.mark.slow
def test_a_few_parameters_among_many():
    def mixed(p):
        return 0.5 * jnp.sum((p["mean"] + p["groups"]) ** 2 + p["groups"] ** 2)

    found = intervals(mixed, {"mean": 0.0, "groups": np.zeros(800)}, of=["mean"])
    np.testing.assert_allclose([found.lower["mean"], found.upper["mean"]], [-0.05, 0.05], rtol=1e-3)
    errors = uncertainty(mixed, {"mean": 0.0, "groups": np.zeros(800)}, of="mean")
    close(errors.propagate(lambda p: 3 * p["mean"])[1], 0.15, 1e-6)
    assert np.isnan(errors.propagate(lambda p: p["mean"] + p["groups"][7] ** 2)[1])


@pytest.mark.slow
def test_a_given_gradient_and_aux():
    sample = np.random.default_rng(0).gamma(2, size=8)

    def both(shape):
        value = 8 * jax.scipy.special.gammaln(shape) - shape * np.log(sample).sum()
        return (value, shape), 8 * jax.scipy.special.digamma(shape) - np.log(sample).sum()

    best = scipy.optimize.brentq(lambda shape: digamma(shape) - np.log(sample).mean(), 0.1, 20)

    def excess(shape):
        return 8 * (gammaln(shape) - gammaln(best)) - (shape - best) * np.log(sample).sum() - 0.5

    expected = [scipy.optimize.brentq(excess, best, far) for far in (0.01, 30)]
    assert_ends(intervals(both, best, jac=True, has_aux=True), expected)


def enzyme(s, most, constant):
    return most * s / (constant + s)


def enzyme_ends(y, level, sigma=None):
    """Return the constant's ends. The other parameter is linear, so its profile has a closed form."""

    def squares(constant):
        column = S / (constant + S)
        return y @ y - (column @ y) ** 2 / (column @ column)

    best = scipy.optimize.minimize_scalar(squares, bounds=(0.1, 100), options={"xatol": 1e-9})
    rise = (
        best.fun / 8 * scipy.stats.f.ppf(level, 1, 8)
        if sigma is None
        else sigma**2 * scipy.stats.chi2.ppf(level, 1)
    )
    return [
        scipy.optimize.brentq(lambda each: squares(each) - best.fun - rise, best.x, far) for far in (0, 1e4)
    ]


def test_a_fit_allows_for_estimated_noise_by_an_f_test(float32):
    y = RATES[0, 0].astype("float32")
    fit, expected = curve_fit(enzyme, S, y, [5, 1]), enzyme_ends(y.astype(float), 0.95)
    y[:] = 0  # the fit must have kept a copy
    found = fit.intervals(level=0.95)
    assert_ends(ends_of(found)[:, 1], expected)
    assert found.lower.shape == (2,) and "constant" in repr(found)
    assert np.isnan(fit.intervals(of=["constant"]).lower[0]) and np.isnan(
        fit.intervals(of=[True, False]).lower[1]
    )
    known = curve_fit(enzyme, S, RATES[0, 0], {"most": 5, "constant": 1}, 0.5, absolute_sigma=True)
    assert_ends(ends_of(known.intervals(level=0.9))[:, 0], enzyme_ends(RATES[0, 0], 0.9, 0.5))


@pytest.mark.slow
def test_an_empty_batch_and_too_few_points(float32):
    assert curve_fit(enzyme, S, np.zeros((0, S.size))).intervals().lower.shape == (0, 2)
    assert np.all(curve_fit(enzyme, S[:2], RATES[0, 0, :2], [5, 1]).intervals().upper == np.inf)


def test_a_staircase_far_along_an_asymptote_is_no_end(float32):
    """The data are those of oxygen demand in Bates and Watts (1988). 1 − exp(−kt) cancels as k vanishes."""
    days, demand = np.array([1, 2, 3, 4, 5, 7.0]), np.array([8.3, 10.3, 19, 16, 15.6, 19.8])
    fit = curve_fit(lambda t, most, rate: most * (1 - jnp.exp(-rate * t)), days, demand, [20, 0.5])
    found = fit.intervals(level=0.99)
    assert found.upper[1] == np.inf and found.upper_status[0] in (INFINITE, EndStatus.ROUNDING)


@pytest.mark.slow(unless="float32")
def test_data_short_of_saturation_leave_no_upper_end(dtype):
    y = 0.1 * S / (1 + S / 40) + 0.02 * np.cos(7 * S)
    fit = curve_fit(enzyme, S, y, [5, 1])
    found = fit.intervals(level=0.99)
    assert fit.ok and found.ok and np.all(found.upper == np.inf) and np.all(found.lower > 0)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["eager", "chunks", "jit", "vmap"])
def test_the_intervals_of_many_fits(how, monkeypatch, float32):
    monkeypatch.setattr(fitting, "_CHUNK_ENTRIES", 50 if how == "chunks" else 2**24)
    data = RATES.copy()
    data[1, 2] = np.nan

    def find(data):
        return curve_fit(enzyme, S, data, [5, 1]).intervals(level=0.95)

    def by_vmap(data):
        found = jax.vmap(find)(data.reshape(12, -1))
        return jax.tree.map(lambda leaf: leaf.reshape(2, 6, *leaf.shape[1:]), found)

    mapped = {"jit": jax.jit(find), "vmap": by_vmap}.get(how, find)
    found, is_good = mapped(data), ~np.isnan(data[..., 0])
    assert found.lower.shape == (2, 6, 2) and np.array_equal(found.ok, is_good)
    assert np.all(found.lower_status[1, 2] == EndStatus.NO_MINIMUM) and np.isnan(found.upper[1, 2]).all()
    assert_ends(ends_of(found)[:, is_good, 1], np.transpose([enzyme_ends(y, 0.95) for y in data[is_good]]))
    if how == "chunks":
        fits = curve_fit(enzyme, S, data, [5, 1])
        close(jaxdqn.plot.fit(fits, index=(1, 4)).lines[0].get_ydata(), data[1, 4], 1e-6)
        data += 1
        with pytest.raises(ValueError, match="changed"):
            fits.intervals()


@pytest.mark.slow
def test_counts_fixed_values_bounds_and_a_robust_loss():
    counts = np.array([0, 1, 0, 2, 0, 0.0])
    fit = curve_fit(
        lambda _, rate, offset: rate + offset, counts, counts, [1, 0], fixed="offset", loss="poisson"
    )
    ends = [
        scipy.optimize.brentq(lambda r: 6 * r - 3 - 3 * np.log(2 * r) - 0.5, 0.5, far) for far in (0.01, 9)
    ]
    assert_ends(fit.intervals(), np.c_[ends, [0, 0]])
    fit = curve_fit(enzyme, S, RATES[0, 0], [5, 1], bounds={"constant": (None, 2)})
    assert fit.intervals().upper[1] == 2 > fit.intervals().lower[1] > 1.5
    # With many points the robust profile is the parabola of Huber's errors.
    t, rng = np.linspace(0, 1, 4000), np.random.default_rng(0)
    fit = curve_fit(lambda t, a, b: a + b * t, t, rng.standard_t(2, t.size), loss="soft_l1")
    assert_ends(fit.intervals(), [fit.params - fit.stderr, fit.params + fit.stderr], 0.05)


def test_derived_quantities_allow_for_correlations(float32):
    covariance = np.array([[4, 1.9], [1.9, 1]])

    def bowl(p):
        offsets = jnp.stack([p["a"] - 3, p["b"] - 2])
        return 0.5 * offsets @ np.linalg.inv(covariance) @ offsets + 0 * p["c"] + p["d"]

    errors = uncertainty(bowl, {"a": 3.0, "b": 2.0, "c": 0.0, "d": 0.0}, bounds={"d": (0, None)})

    def derived(p):
        return {
            "ratio": p["a"] / p["b"],
            "others": jnp.stack([p["a"] + p["c"], p["c"] ** 2, p["b"]]),
            "one": 1,
        }

    value, stderr = errors.propagate(derived)
    gradient = np.array([1 / 2, -3 / 4])
    close(
        [value["ratio"], stderr["ratio"], stderr["one"]],
        [1.5, (gradient @ covariance @ gradient) ** 0.5, 0],
        1e-4,
    )
    np.testing.assert_allclose(stderr["others"], [np.inf, np.inf, 1], rtol=1e-4)
    close(errors.propagate(lambda p: p["a"] + jnp.sqrt(p["d"]))[1], 2, 1e-4)
    older = dataclasses.replace(pickle.loads(pickle.dumps(errors)), _factor=None)
    close(older.propagate(derived)[1]["ratio"], stderr["ratio"], 1e-4)
    twice = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), errors)
    close(jax.jit(lambda each: each.propagate(derived))(twice)[1]["ratio"], [stderr["ratio"]] * 2, 1e-5)
    with pytest.raises(TypeError, match="g must return"):
        errors.propagate(lambda p: "a")


def test_a_prediction_keeps_its_digits_despite_a_correlation_of_nearly_one(float32):
    years = np.linspace(2000, 2001, 30)
    y, new = 0.01 * np.cos(50 * years), np.array([1999, 2000.5, 2003])
    fit = curve_fit(lambda t, a, b: a + b * t, years, y, sigma=0.01, absolute_sigma=True)
    expected = 0.01 * np.sqrt(1 / 30 + (new - years.mean()) ** 2 / (30 * years.var()))
    np.testing.assert_allclose(fit.predict(new)[1], expected, rtol=0.01)
    np.testing.assert_allclose(fit.propagate(lambda p: p[0] + p[1] * new)[1], expected, rtol=0.01)
    errors = uncertainty(lambda p: jnp.sum(((p[0] + p[1] * years - y) / 0.01) ** 2), fit.params, scale=2)
    np.testing.assert_allclose(errors.propagate(lambda p: p[0] + p[1] * new)[1], expected, rtol=0.02)


@pytest.mark.slow
def test_predictions_of_many_fits_and_of_a_fit_that_has_moved():
    fit = curve_fit(enzyme, S, RATES[0, 0], [5, 1])
    (most, constant), new = fit.params, np.array([0, 1.0, 50])
    rows = np.c_[new / (constant + new), -most * new / (constant + new) ** 2]
    expected = enzyme(new, most, constant), np.sqrt(np.einsum("pi,ij,pj->p", rows, fit.covariance, rows))
    close(fit.predict(new.tolist()), expected, 1e-9)
    close(fit.predict(50), np.array(expected)[:, 2], 1e-9)
    fits = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), fit)
    close(fits.predict(new), np.stack([expected] * 2, 1), 1e-9)
    close(fits.predict(np.stack([new, new[::-1]]))[1][1], expected[1][::-1], 1e-9)
    with pytest.raises(ValueError, match="no longer has its data"):
        fits.intervals()
    close(copy.deepcopy(fit).predict(new), expected, 1e-9)
    loaded = pickle.loads(pickle.dumps(fit))
    close(loaded.propagate(lambda p: enzyme(new, *p)), expected, 1e-9)
    with pytest.raises(ValueError, match="no longer has its model"):
        loaded.predict(new)


@pytest.mark.slow
def test_predictions_at_a_zero_dose_of_complex_data_and_by_a_given_jacobian():
    fit = curve_fit(lambda t, a, k, c: a + (k * t) ** c, S, np.sqrt(S) + 0.01 * np.cos(9 * S))
    close(fit.predict(np.array([0.0, 1]))[1][0], fit.stderr[0], 1e-9)
    fit = curve_fit(lambda t, a: a * (t + 2j), S, S + 2j + 0.1 * np.cos(9 * S))
    close(fit.predict(3.0)[1], fit.stderr[0] * (3 + 2j), 1e-9)
    fit = curve_fit(lambda t, a: jax.lax.stop_gradient(a) * t, S, RATES[0, 0], jac=lambda t, a: t[:, None])
    close(fit.predict(S)[1], fit.stderr[0] * S, 1e-9)


def test_the_pictures_of_a_fit(float32):
    y = RATES[0, 0]
    fit = curve_fit(enzyme, S, y, {"most": 5, "constant": 1}, 0.5, absolute_sigma=True)
    ax = jaxdqn.plot.fit(fit)
    grid, curve = ax.lines[-1].get_data()
    close(curve, enzyme(grid, **fit.params), 1e-5)
    close(ax.figure.axes[1].lines[0].get_ydata(), (y - enzyme(S, **fit.params)) / 0.5, 1e-4)
    close(ax.collections[-1].get_paths()[0].vertices[:, 1].max(), sum(fit.predict(6.0)), 1e-5)

    def rise(most, constant):
        return np.sum((enzyme(S[:, None], most, constant) - y[:, None]) ** 2, axis=0) / 0.25 - fit.chi2

    constants, profile = jaxdqn.plot.profile(fit, "constant").lines[0].get_data()
    columns = enzyme(S[:, None], 1, constants)
    close(profile, rise(y @ columns / np.sum(columns**2, axis=0), constants), 1e-3)
    ax = jaxdqn.plot.profile(fit, of=["most", "constant"])
    for line, expected in zip(ax.lines, (2.2957, 6.1801), strict=False):
        np.testing.assert_allclose(rise(*line.get_data()), expected, rtol=0.025)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("most", "constant")
    plt.close("all")


def test_the_profile_of_an_objective(float32):
    ax = jaxdqn.plot.profile(normal, normal_fit(SAMPLE), (SAMPLE,), of="mean")
    (means, profile), (_, parabola) = (line.get_data() for line in ax.lines[:2])
    close(profile, 6 * np.log1p((means - SAMPLE.mean()) ** 2 / SAMPLE.var()), 1e-3)
    close(parabola, 6 * (means - SAMPLE.mean()) ** 2 / SAMPLE.var(), 1e-3)
    plt.close("all")


class Peak(NamedTuple):
    centre: float
    width: float


START = {"height": 1.0, "peak": Peak(1.0, 1.0), "rest": {"a": np.ones(2), "b": 1.0}}


def towards_three(p):
    return sum(jnp.sum((leaf - 3) ** 2) for leaf in jax.tree.leaves(p))


@pytest.mark.parametrize(
    "bounds",
    [
        {"height": (None, 2), "rest": {"a": (0, [2, 2.5])}},
        {"height": [0, 2], "peak": None, "rest": {"a": [(0, 2), (None, 2.5)]}},
        ({"height": 0}, {"height": 2, "rest": {"a": np.array([2, 2.5])}}),
    ],
)
def test_a_dict_names_only_the_keys_that_matter(bounds):
    res = jaxdqn.minimize(towards_three, START, bounds=bounds, mask={"peak": {"width": False}}, gtol=1e-9)
    close(np.hstack(jax.tree.leaves(res.x)), [2, 3, 1, 2, 2.5, 3], 1e-8)


@pytest.mark.slow
def test_every_front_end_takes_such_dicts():
    options = {"bounds": {"a": (0, 2)}, "mask": {"c": False}, "gtol": 1e-9}
    start, starts = dict.fromkeys("abc", 1.0), dict.fromkeys("abc", np.ones(2))
    for res in (
        jaxdqn.minimize_batch(towards_three, starts, **options),
        jaxdqn.multistart(towards_three, starts, **options),
        jaxdqn.least_squares(lambda p: [each - 3 for each in p.values()], start, **options),
    ):
        close([np.mean(each) for each in res.x.values()], [2, 3, 1], 1e-8)
    optimiser = jaxdqn.transforms.diagonal_lbfgs(bounds=options["bounds"])
    value, grad = jax.value_and_grad(towards_three)(x := {"a": jnp.array(2.0), "b": jnp.array(2.0)})
    updates = optimiser.update(grad, optimiser.init(x), x, value=value, grad=grad, value_fn=towards_three)[0]
    assert updates["a"] == 0 < updates["b"]


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"mask": {"sigam": False}}, ValueError, "mask names 'sigam'.*Did you mean 'sigma'"),
        ({"of": ["maen"]}, ValueError, "of names 'maen'.*Did you mean 'mean'"),
        ({"bounds": {"width": (0, 1)}}, ValueError, "bounds names 'width'.*They are 'mean', 'sigma'"),
        ({"bounds": ({"sigmas": 0}, None)}, ValueError, "Did you mean 'sigma'"),
        ({"bounds": {"sigma": 0}}, TypeError, "bounds must be"),
        ({"mask": {"mean": {"a": True}}}, ValueError, "x0 has no names there"),
        ({"of": {"mean": False}}, ValueError, "at least one"),
        ({"level": 95}, ValueError, "level must be a probability"),
        ({"level": "0.9"}, ValueError, "level must be a probability"),
        ({"scale": -1}, ValueError, "scale"),
    ],
)
def test_bad_input_is_named(options, error, text):
    with pytest.raises(error, match=text):
        intervals(normal, normal_fit(SAMPLE), (SAMPLE,), **options)
