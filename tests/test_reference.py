"""Every row of the tables from MOLSCAT, FIELD and BOUND, at default settings."""

import numpy as np
import pytest
from cases import column, reference_cases

import jaxqdt as qdt


def build(case):
    a, b, options = case
    return qdt.Pair(a, b, **options)


def scattering_cases():
    """The cross-check has none of the main method's short cuts, and kernels of its own for each basis."""
    for case in reference_cases("scattering"):
        a, b, options = case.values[0]
        is_slow = options["lmax"] or not a == b == "Rb85:2,-2"
        for method, marks in (("mqdt", []), ("coupled", [pytest.mark.slow] if is_slow else [])):
            yield pytest.param(*case.values, method, id=f"{case.id} {method}", marks=[*case.marks, *marks])


@pytest.mark.parametrize(("case", "rows", "method"), list(scattering_cases()))
def test_tan_delta(case, rows, method, request):
    pair, l, lmax = build(case), case[2]["l"], case[2]["lmax"]
    if method == "coupled" and len(pair.channels) > 50:
        request.getfixturevalue("optimising")
    field, energy = column(rows, "field_G"), column(rows, "energy_uK")
    expected = column(rows, "tan_delta_re") + 1j * column(rows, "tan_delta_im")
    floor = 1e-3 * column(rows, "k_per_bohr") if l == 0 else 2e-6 if lmax else 1e-8

    def tan_delta(fields, energies, method):
        found = np.zeros(len(fields), complex)
        for value in np.unique(energies):
            here = energies == value
            found[here] = qdt.scatter(pair, fields[here], value, settings=qdt.Settings(method=method)).tan_delta
        return found

    def passes(found, change):
        whole = np.abs(found - expected) <= 1e-4 * np.abs(expected) + np.abs(change) + floor
        loss = np.abs(found.imag - expected.imag) <= 0.01 * expected.imag + np.abs(change.imag)
        return whole & (loss | (expected.imag <= 1e-5 * np.abs(expected)))

    found = tan_delta(field, energy, method)
    # The change over 1 mG is costly in a large basis, so it is found only for the rows that need it.
    steep, change = ~passes(found, 0j), np.zeros(len(rows), complex)
    here, above = (tan_delta(field[steep] + shift, energy[steep], "mqdt") for shift in (0, 1e-3))
    change[steep] = above - here
    assert passes(found, change).all()


def search_range(rows):
    if complete := rows[0]["complete_in_G"]:
        return tuple(map(float, complete.split(":")))
    return column(rows, "field_G").min() - 2, column(rows, "field_G").max() + 2


@pytest.mark.parametrize(("case", "rows"), reference_cases("poles"))
def test_poles(case, rows):
    # The table is for 1 nK. A broad pole lies up to 1.2 mG from its threshold position there.
    found = qdt.resonances(build(case), search_range(rows), energy_uK=1e-3)
    field, strength = column(rows, "field_G"), column(rows, "strength_bohr_G")
    nearest = np.abs(found.field_G[:, None] - field).argmin(axis=0)
    if rows[0]["complete_in_G"]:
        assert len(found) == len(rows)
    assert (np.abs(found.field_G[nearest] - field) <= np.where(np.abs(strength) > 1e5, 2e-3, 1e-3)).all()
    known = np.isfinite(strength)
    np.testing.assert_allclose(found.strength_bohr_G[nearest][known], strength[known], rtol=0.02)


@pytest.mark.slow
def test_nineteen_poles_at_threshold_are_counted_exactly(optimising):
    (case, rows), *_ = (case.values for case in reference_cases("poles") if len(case.values[1]) == 19)
    found = qdt.resonances(build(case), (300, 1100))
    np.testing.assert_allclose(found.field_G, column(rows, "field_G"), rtol=0, atol=1e-3)
    assert np.isnan(found.gamma_inel_G).all()


@pytest.mark.parametrize(("case", "rows"), reference_cases("crossings"))
def test_threshold_crossings(case, rows):
    found = qdt.resonances(build(case), search_range(rows))
    np.testing.assert_allclose(found.field_G, column(rows, "field_G"), rtol=0, atol=1e-3)


@pytest.mark.parametrize(("case", "rows"), reference_cases("levels"))
def test_levels(case, rows):
    field, expected = column(rows, "field_G"), column(rows, "energy_MHz")
    found = qdt.bound_levels(build(case), np.unique(field), depth_MHz=-float(rows[0]["complete_above_MHz"]))
    np.testing.assert_array_equal(found.field_G, field)
    tolerance = 1e-4 * np.abs(expected) + np.minimum(3e-3, 0.02 * np.abs(expected))
    assert (np.abs(found.energy_MHz - expected) <= tolerance).all()
