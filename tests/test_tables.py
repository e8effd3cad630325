"""Tables of points as people write them, against the curves that they sample."""

import itertools
import re
import tomllib
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from cases import ROOT
from drawn_curves import FAMILIES, Well, draw_table, draw_well, lennard_jones
from scipy.integrate import solve_ivp
from scipy.interpolate import make_interp_spline

import jaxqdt as qdt
from jaxqdt.support.units import ANGSTROM, DALTON, INVERSE_CM, MHZ, MICROKELVIN

CM = 219474.63  # as users write it, which is not quite our constant


def heavy(r):
    return 5.5e9 / r**12 - 3100 / r**6 - 3.8e5 / r**8


def shallow(r):
    return 1e-4 * ((8 / r) ** 12 - 2 * (8 / r) ** 6)


def length_by_ode(curve, mass_u, start, breaks=()):
    """From SciPy's integrator, with the first-order effect of an r^-6 tail beyond its last radius."""
    mass, end, y = mass_u * DALTON, 3e4, np.array([0.0, 1.0])
    for span in itertools.pairwise(sorted([start, *breaks, 30.0, 300.0, end])):
        path = solve_ivp(lambda r, y: (y[1], 2 * mass * curve(r) * y[0]), span, y, "DOP853", rtol=1e-10, atol=1e-14)
        y = path.y[:, -1] / np.abs(path.y[:, -1]).max()
    return end - y[0] / y[1] + 2 * mass * curve(end) * end**3 / 3


def length(curve, mass, **options):
    model = qdt.Model(lambda r, p: curve(r), reduced_mass_u=mass, **options)
    return float(qdt.scatter(model).scattering_length_bohr.real)


HEAVY_LENGTH = length_by_ode(heavy, 43.0, 6.5)
EARLY, FAR = np.linspace(7, 38, 300), np.geomspace(7, 189, 300)
SPARSE = np.append(np.arange(7, 30.1, 0.25), [35, 40, 50, 100, 1000])
MARKED = np.append(EARLY, 99), np.append(heavy(EARLY), 0)
TABLES = {
    "early end": (EARLY, heavy(EARLY)),
    "total energies": (EARLY, heavy(EARLY) - 1),
    "zero at the bottom": (FAR, heavy(FAR) - heavy(FAR).min()),
    "five decimals": (FAR, np.round(heavy(FAR) * CM, 5) / CM),
    "six digits": (FAR, np.array([float(f"{value:.5e}") for value in heavy(FAR) / INVERSE_CM]) * INVERSE_CM),
    "sparse far rows": (SPARSE, heavy(SPARSE)),
    "marker": MARKED,
    "marker of a limit": (MARKED[0], MARKED[1] + 0.25),
    "padded": (FAR, np.where(FAR < 60, heavy(FAR), 0)),
    "far up the wall": (np.linspace(0.5, 40, 300), heavy(np.linspace(0.5, 40, 300))),
    "capped": (np.linspace(3, 40, 300), np.minimum(heavy(np.linspace(3, 40, 300)), 1.0)),
    "inwards": (EARLY[::-1], heavy(EARLY[::-1])),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_gives_back_its_curve(name):
    r = np.geomspace(7.5, 300, 500)
    np.testing.assert_allclose(qdt.tabulated_curve(TABLES[name])(r), heavy(r), rtol=3e-4)


@pytest.mark.parametrize("name", ["total energies", "five decimals"])
def test_a_good_table_gives_the_length_without_a_warning(name):
    assert length(qdt.tabulated_curve(TABLES[name]), 43.0) == pytest.approx(HEAVY_LENGTH, abs=0.01)


@pytest.mark.parametrize("power", [2, 3, 4, 4.5, 5, 7])
@pytest.mark.parametrize("written", [lambda v: v, lambda v: np.round(v - 1, 10)], ids=["exact", "total energies"])
def test_a_tail_of_another_power_is_refused_until_it_is_stated(power, written):
    def curve(r):
        return 2e-3 * (6 / r) ** power * ((6 / r) ** 4 - 1)

    r = np.geomspace(3, 100, 120)
    with pytest.raises(qdt.InputError, match=rf"falls as r\^-{power},.*tail_power"):
        qdt.tabulated_curve((r, written(curve(r))))
    if power in (4, 5, 7):
        stated = qdt.tabulated_curve((r, written(curve(r))), tail_power=power)
        assert stated(150.0) == pytest.approx(curve(150.0), rel=0.02)


def test_the_far_rows_of_a_12_6_table_do_not_swing():
    def well(r):
        return 4700 / r**6 * ((10.075 / r) ** 6 - 1)

    r = np.append(np.arange(8, 30.1, 0.25), [40, 50, 200])
    assert length(qdt.tabulated_curve((r, well(r))), 42.0) == pytest.approx(length_by_ode(well, 42.0, 8.0), abs=0.005)


@pytest.mark.parametrize("mass", [0.002, 0.012])
def test_a_light_mass_feels_the_wall_inside_the_first_row(mass):
    r = np.linspace(5, 20, 151)
    assert length(qdt.tabulated_curve((r, shallow(r) - 1)), mass) == pytest.approx(length(shallow, mass), rel=1e-5)


def test_the_warning_gives_the_size_of_the_error_and_coefficients_remove_it():
    table = EARLY, np.round(heavy(EARLY) * CM, 2) / CM
    with pytest.warns(qdt.AccuracyWarning, match="main cause is its tail") as caught:
        miss = abs(length(qdt.tabulated_curve(table), 43.0) - HEAVY_LENGTH)
    error = float(re.search(r"bohr by about (\S+) bohr", str(caught[0].message))[1])
    assert error / 30 < miss < 2 * error

    # In angstrom and cm-1 inside the function, where the error must be followed through the scaling.
    scaled = qdt.tabulated_curve((table[0] / ANGSTROM, table[1] * CM))
    with pytest.warns(qdt.AccuracyWarning) as caught:
        length(lambda r: scaled(r / ANGSTROM) / CM, 43.0)
    assert float(re.search(r"bohr by about (\S+) bohr", str(caught[0].message))[1]) == pytest.approx(error, rel=0.3)

    given = qdt.tabulated_curve(table, C6=3100, C8=3.8e5, C10=0, limit=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qdt.AccuracyWarning)
        assert abs(length(given, 43.0) - HEAVY_LENGTH) < min(miss, 0.2)


def test_a_table_that_starts_in_the_well_is_refused_where_the_wave_reaches_its_first_row():
    r = np.geomspace(7.3, 80, 120)
    curve = qdt.tabulated_curve((r, shallow(r)))
    with pytest.raises(qdt.InputError, match="no inner wall: its first row, at 7.3 bohr"):
        length(curve, 20.0)
    assert length(curve, 20.0, hard_wall_bohr=7.3) == pytest.approx(length(shallow, 20.0, hard_wall_bohr=7.3), rel=1e-5)


def test_a_table_of_a_finite_well_needs_no_wall():
    r = np.linspace(0.02, 40, 400)
    curve = qdt.tabulated_curve((r, -1e-4 * np.exp(-((r / 6) ** 2))))
    assert length(curve, 0.3) == pytest.approx(length(lambda r: -1e-4 * jnp.exp(-((r / 6) ** 2)), 0.3), rel=1e-5)


def test_the_limit_is_in_the_unit_of_the_table(tmp_path):
    table = EARLY / ANGSTROM, heavy(EARLY) / INVERSE_CM + 500
    np.savetxt(tmp_path / "v.csv", np.transpose(table), delimiter=",", header="r (angstrom),V (cm-1)", comments="")
    for curve in (
        qdt.tabulated_curve(tmp_path / "v.csv", limit=500),
        qdt.tabulated_curve(table, length_unit="angstrom", energy_unit="cm-1", limit=500),
    ):
        assert curve(50.0) == pytest.approx(heavy(50.0), rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"C6": 3100 * CM / ANGSTROM**6}, "by itself it gives C6 = 3100"),
        ({"limit": 0.01}, "contradicts limit"),
        ({"C6": 3100, "tail_power": 8}, "tail_power"),
        ({"C8": [1.0, 2.0]}, "one number"),
        ({"energy_unit": "erg"}, "unknown energy_unit"),
    ],
)
def test_faulty_constants_are_refused(options, message):
    with pytest.raises(qdt.InputError, match=message):
        qdt.tabulated_curve(TABLES["early end"], **options)


@pytest.mark.parametrize("seed", [0, 2])
def test_a_drawn_table_is_right_or_says_how_wrong_it_may_be(seed):
    rng = np.random.default_rng(seed)
    well = draw_well(rng, tuple(FAMILIES)[:-1], highest_l=0, most_phase=60)
    curve = qdt.tabulated_curve(draw_table(rng, well)[:2], tail_power=FAMILIES[well.shape][0])
    energy = 1 / (2 * well.mass * well.reach**2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        out = qdt.scatter(qdt.Model(lambda r, p: curve(r), reduced_mass_u=well.mass_u), 0.0, energy / MICROKELVIN)
    errors = [float(re.search(r"phase by about (\S+) radians", str(each.message))[1]) for each in caught]
    assert abs(np.sin(out.phase_shift.real - well.phase_shift(energy))) < 3 * max(errors, default=1e-3)


@pytest.mark.slow
def test_turning_points_serve_the_levels_that_lie_between_them():
    well = Well(lennard_jones, 1e-3, 8.0, 20.0, 0)
    r = np.linspace(7.2, 14, 60)
    curve, ground = qdt.tabulated_curve((r, well(r))), qdt.Model(lambda r, p: shallow(r), reduced_mass_u=20.0)
    level = qdt.franck_condon(ground, curve, v=0).level_MHz * MHZ
    assert [well.levels_below(level * (1 + step)) for step in (1e-5, -1e-5)] == [0, 1]
    with pytest.raises(qdt.InputError, match="no inner wall"):
        qdt.franck_condon(ground, curve, v=12)


def lithium_tables(folder, extra=""):
    """Total energies to 60 bohr, in a potential file with no dispersion coefficients."""
    lithium, r = qdt.Pair("Li6:a", "Li6:b", potential="Li2"), np.geomspace(2.4, 60, 400)
    for spin in ("singlet", "triplet"):
        table = np.column_stack([r, lithium._hamiltonian.curves.curve(spin, lithium.params, r) - 14.9])
        np.savetxt(folder / f"{spin}.csv", table, delimiter=",", header="r (bohr),V (hartree)", comments="")
    (folder / "mine.toml").write_text(
        'pair = "Li2"\nform = "table"\nunits = { energy = "cm^-1", length = "angstrom" }\n'
        f'singlet = {{ file = "singlet.csv" }}\ntriplet = {{ file = "triplet.csv"{extra} }}\n'
    )
    return lithium, qdt.Pair("Li6:a", "Li6:b", potential=folder / "mine.toml")


def test_a_potential_file_may_leave_out_the_tail_and_the_limit(tmp_path):
    lithium, tabulated = lithium_tables(tmp_path, ", limit_hartree = -14.9")
    assert tabulated.params["C6"] == pytest.approx(lithium.params["C6"], rel=1e-3)
    assert tabulated.a_singlet_bohr == pytest.approx(lithium.a_singlet_bohr, abs=0.01)
    with pytest.raises(qdt.InputError, match="triplet table contradicts limit"):
        lithium_tables(tmp_path, ", limit = -14.9")


def test_a_fit_stored_in_version_1_keeps_its_spline():
    """That format defined the curve by a quintic spline of V (1 + (r / r_e)^6), which is solved here by SciPy alone."""
    path = ROOT / "tests/data/table-version-1.toml"
    stored = tomllib.loads(path.read_text())
    r, values = (np.array(stored["singlet"][key]) for key in ("r_bohr", "V_hartree"))
    r_e, wall = r[values.argmin()], stored["adjusted"]["wall_singlet"]
    spline = make_interp_spline(r, values * (1 + (r / r_e) ** 6), k=5)

    def tail(x):
        return -sum(stored["long_range"][f"C{n}"] * INVERSE_CM * (ANGSTROM / x) ** n for n in (6, 8, 10))

    def curve(x):
        if x > r[-1]:
            return tail(x) + (values[-1] - tail(r[-1])) * (r[-1] / x) ** 12
        inside = max(x, r[0])
        straight_on = (values[1] - values[0]) / (r[1] - r[0]) * (x - inside)
        return spline(inside) / (1 + (inside / r_e) ** 6) + straight_on + wall * min(x - r_e, 0) ** 2

    expected = length_by_ode(curve, 6.0151228874 / 2, 0.7 * r[0], [r[0], r[-1]])
    assert qdt.Pair("Li6:a", "Li6:b", potential=path).a_singlet_bohr == pytest.approx(expected, abs=1e-3)
