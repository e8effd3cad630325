"""Error bars of predictions, against the spread of potentials drawn from the covariance."""

import dataclasses

import numpy as np
import pytest

import jaxqdt as qdt
from jaxqdt.observables import uncertainty
from jaxqdt.potentials.library import built_in


def potassium(state="K39:1,1", **record):
    published = built_in("K2")
    record |= {"data": [{"state_a": state, "state_b": state}]}
    fitted = dataclasses.replace(published, document=published.document | {"fit": record})
    return qdt.Pair(state, state, potential=fitted)


def test_principal_shifts_rebuild_the_covariance_that_belongs_to_the_isotopes():
    sigmas = np.array([2.0, 3e-7, 4e-7])
    covariance = np.outer(sigmas, sigmas) * [[1, 0.999, 0], [0.999, 1, 0], [0, 0, 1]]
    record = {
        "covariance_of": ["C6", "wall_triplet", "wall_triplet_K39_K39"],
        "covariance": covariance.tolist(),
    }
    for state, wall_sigma in (("K39:1,1", 5e-7), ("K41:1,1", 3e-7)):
        pair = potassium(state, **record)
        steps = np.array([[shift["C6"], shift["wall_triplet"]] for shift in uncertainty.principal_shifts(pair)])
        np.testing.assert_allclose(steps.T @ steps, [[4, covariance[0, 1]], [covariance[0, 1], wall_sigma**2]])
    assert uncertainty.principal_shifts(qdt.two_channel_rb85()) == []
    with pytest.raises(qdt.InputError, match="no covariance"):
        uncertainty.a_sigma_bohr(potassium(), 400.0)


def test_any_function_gets_the_covariance_of_its_linear_part():
    covariance = np.array([[4.0, -3e3], [-3e3, 9e6]])
    pair = potassium(covariance_of=["C6", "C8"], covariance=covariance.tolist())
    c6, c8 = pair.params["C6"], pair.params["C8"]
    found = qdt.uncertainty(lambda pair: [pair.params["C6"] ** 2, pair.params["C8"] / pair.params["C6"]], pair)
    slopes = np.array([[2 * c6, 0], [-c8 / c6**2, 1 / c6]])
    assert found.value == pytest.approx([c6**2, c8 / c6])
    np.testing.assert_allclose(found.covariance, slopes @ covariance @ slopes.T, rtol=1e-6)
    assert found.sigma**2 == pytest.approx(np.diag(found.covariance))
    assert qdt.uncertainty(lambda pair: (3 + 4j) * pair.params["C6"], pair).sigma == pytest.approx(10)

    with pytest.raises(qdt.CalculationError, match="for nearby parameters"):
        qdt.uncertainty(lambda other: np.ones(1 + (other.params["C6"] > c6)), pair)
    with pytest.raises(qdt.InputError, match="Return an array"):
        qdt.uncertainty(lambda pair: pair, pair)
    with pytest.raises(qdt.InputError, match="takes a system"):
        qdt.uncertainty(pair, np.sum)


def test_the_columns_are_the_uncertainty_of_the_same_numbers_found_again():
    pair = qdt.Pair("K39:1,1", "K39:1,1")

    def pole(pair):
        found = qdt.resonances(pair, (400, 405))
        return np.append(found.field_G, found.width_G)

    found, sigma = qdt.resonances(pair, (400, 405)), qdt.uncertainty(pole, pair).sigma
    assert (found.sigma_G, found.width_sigma_G) == (
        pytest.approx(sigma[0], rel=2e-3),
        pytest.approx(sigma[1], rel=0.05),
    )


@pytest.mark.slow
def test_the_model_error_follows_the_level():
    """Kaufman et al. and Marte et al. measured these poles, of the last level and of one that is bound by gigahertz."""
    halo = qdt.resonances(qdt.Pair("Rb87:1,1", "Rb87:2,-1"), (9, 10))
    deep = qdt.resonances(qdt.Pair("Rb87:1,1", "Rb87:1,1"), (1007, 1008))
    assert abs(halo.field_G - 9.1047) < halo.sigma_G < 0.01
    assert abs(deep.field_G - 1007.34) < deep.sigma_G < 0.2


def test_the_error_of_a_holds_68_percent_even_beside_a_pole():
    pair = potassium(covariance_of=["C6"], covariance=[[0.0]], model_error_rad=[1e-4, 0.0])
    found = qdt.resonances(pair, (400, 405))
    fields = found.field_G + np.array([-3, -1, -0.1, -0.03, 0.005, 0.05, 3])
    # So near its pole, the whole curve moves with it.
    drawn = fields[:, None] + found.sigma_G * np.random.default_rng(1).normal(size=3000)
    misses = qdt.scatter(pair, drawn).scattering_length_bohr - qdt.scatter(pair, fields[:, None]).scattering_length_bohr
    covered = (np.abs(misses) < uncertainty.a_sigma_bohr(pair, fields)[:, None]).mean(axis=1)
    np.testing.assert_allclose(covered, 0.683, atol=0.03)


def test_the_covariance_reaches_a_and_the_field_of_a_wanted_length():
    pair = potassium(covariance_of=["C6"], covariance=[[0.01**2]])
    ends = [pair.replace(C6=pair.params["C6"] + step) for step in (-0.01, 0.01)]
    low, high = (qdt.scatter(end, [300.0, 390.0]).scattering_length_bohr.real for end in ends)
    assert uncertainty.a_sigma_bohr(pair, [300.0, 390.0]) == pytest.approx(abs(high - low) / 2, rel=0.02)

    low, fields, high = (qdt.fields_where(system, 50.0, (380, 400)) for system in (ends[0], pair, ends[1]))
    assert uncertainty.fields_where_sigma_G(pair, 50.0, fields) == pytest.approx(abs(high - low) / 2, rel=0.02)
