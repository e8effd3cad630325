"""Users' files give the right values, or a one-line message with the row and the cause."""

import csv
import os
import stat
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import astropy.table
import astropy.units as u
import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxqdt.errors import InputError
from jaxqdt.files.atomic import check_writable, replacing
from jaxqdt.files.curves import check_curve, read_curve
from jaxqdt.files.measurements import Measurement, as_measurements, read_measurements
from jaxqdt.files.text import read_text, read_toml
from jaxqdt.support.units import ANGSTROM, INVERSE_CM

pytestmark = pytest.mark.core

DATA = Path(__file__).parent / "data"
SAMPLES = sorted((Path(__file__).parents[1] / "fits" / "data").glob("*.csv"))
HEADER = "state_a,state_b,field_G,sigma_G\n"
PAIR = '"Rb85:2,-2","Rb85:2,-2"'
POLE = Measurement("Rb85:2,-2", "Rb85:2,-2", 155.041, 0.018)
R = 3.125 + np.arange(8) / 2
V = -100.25 + 10 * np.arange(8)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def refusal(function, *args, **options):
    with pytest.raises(InputError) as caught:
        function(*args, **options)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def points(separator=" ", order=1):
    return "".join(f"{r}{separator}{v}\n" for r, v in zip(R[::order], V[::order], strict=True))


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le", "cp1252"])
def test_encodings(saved, encoding, newline):
    text = "Zürn – 155.041 ± 0.018\n2 µK\n"
    assert read_text(saved(text.replace("\n", newline).encode(encoding))) == text


def test_foreign_code_page_warns(saved):
    with pytest.warns(UserWarning, match="UTF-8"):
        assert read_text(saved("1.5 Иванов".encode("cp1251"))).startswith("1.5 ")


def test_unreadable_files(saved, tmp_path):
    assert "no such file" in refusal(read_text, tmp_path / "absent")
    assert "folder" in refusal(read_text, tmp_path)
    assert "not a text file" in refusal(read_text, saved(bytes(range(256))))
    assert "workbook" in refusal(read_measurements, saved(b"PK\x03\x04 cut short"))
    assert "empty" in refusal(read_measurements, saved(""))


def test_toml_is_mended_outside_its_strings(saved):
    assert read_toml(saved('a\u00a0= −1e−3\nb = “x”\nc = ["1–2", −1]')) == {"a": -1e-3, "b": "x", "c": ["1–2", -1]}
    message = refusal(read_toml, saved("a = 1\nC6 = 4710,2\n"))
    assert "line 2" in message and "decimal point" in message
    assert "line 1" in refusal(read_toml, saved("a = [1,\n"))


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.name)
def test_samples_agree_with_the_csv_module(path):
    expected = list(csv.DictReader(path.read_text().splitlines()))
    for number, (row, cells) in enumerate(zip(read_measurements(path), expected, strict=True), 2):
        assert row.origin == f"{path.name} row {number}"
        for name, cell in cells.items():
            value = getattr(row, name)
            assert value == (cell if isinstance(value, str) else float(cell) if cell else None)


@pytest.mark.parametrize(
    "text",
    [
        f'Poles, 2003\n\n{HEADER},,,\n# a "note\n{PAIR},155.041,0.018 # best\n',
        f"# {HEADER}{PAIR},1.55041D+2,1.8e-2,\n",
        f"{HEADER}Rb85:2,−2, 85Rb:2, -2,155.041,0.018",
        f"{HEADER}{PAIR},155.041(18)",
        f"{HEADER}{PAIR},1.55041(18)e2,",
        f"{HEADER}{PAIR},155.041 ± 0.018 G,0.018",
        f"{HEADER}{PAIR},(15.5041 +/- 0.0018) mT,n/a",
        f"{HEADER}{PAIR},15.5041mT,±18 mG",
        "state_a;state_b;field_G;sigma_G\nRb85:2,-2;Rb85:2,-2;155,041;0,018",
        "sep=;\nstate_a;state_b;field_G\nRb85:2,-2;Rb85:2,-2;155,041(18)",
        "SIGMA_MG\tField (mT)\tnote on width\tState B\tState A\n18\t15.5041\t10.7\tRb85:2,-2\trb85:2,-2",
        f"state_a,state_b,field,sigma\n,,[mT],[mG]\n{PAIR},15.5041,18",
        f"{HEADER}-,-,G,G\n{PAIR},155.041,0.018",
        f'#,{HEADER.strip()},notes\n1,{PAIR},155.041,0.018,"two\nlines"',
    ],
)
def test_forms_of_one_measurement(saved, text):
    assert read_measurements(saved(text)) == [POLE]


RB = "Rb87:1,1", "Rb87:1,-1"


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("Atom 1,Atom 2", '"87Rb |1,1>","87Rb |1,-1>"'),
        ("Atom 1,Atom 2", "87Rb |1,+1⟩,87Rb (1,−1)"),
        ("Species A,Species B", '"87Rb |F=1, mF=1>",Rb-87 |F = 1, m_F = -1>'),
        ("First atom,Second atom", '"⁸⁷Rb(1, 1)","Rb87 mF=-1, F=1"'),
        ("State 1,State 2", r'"$^{87}$Rb $|1,1\rangle$",87Rb |1 -1>'),
        ("state_a,state_b,species", "87Rb |a>,Rb87 c,rubidium"),
        ("Species 1,State 1,Species 2,State 2", '87Rb,|1,1>,Rb87,"1,-1"'),
        ("Isotope,F1,mF1,F2,mF2", "87Rb,1,+1,1,-1"),
        ("Species,Channel", '87Rb,"|1,+1> + |1, -1>"'),
        ("Species,Channel", '87Rb+87Rb,"|1, +1>|1,-1>"'),
        ("Entrance channel", '"87Rb (1,1) + 87Rb (1,-1)"'),
    ],
)
def test_states_as_laboratories_write_them(saved, headings, cells):
    path = saved(f"{headings},B0 (G),Error (G)\n{cells},406.23,0.03")
    assert read_measurements(path) == [Measurement(*RB, 406.23, 0.03)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('Atom 1,Atom 2,B0 (G)\n87Rb,"87Rb |1,1>",406', "'87Rb' is not a state"),
        ('Atom 1,Atom 2,B0 (G)\n"|1,1>","|1,1>",406', "Write the isotope"),
        ('state,B0 (G)\n"87Rb |mS=1, mI=1>",406', "has no state"),
        ("Isotope,mF,B0 (G)\n87Rb,1,406", "Add a column for f"),
        ("Atom 1,State 1,State 2,B0 (G)\n85Rb,Rb87:a,Rb87:a,406", "does not belong"),
        ("state_a,state_b,kind,energy_MHz\nRb87:a,Rb87:a,binding,-24", "0 for zero field"),
        ("state_a,state_b,field_G\nYb174,Yb174,100", "does not feel the field"),
        ("state_a,state_b,a_bohr\nYb171:1/2,Yb171,-3", "states of both"),
        ("state_a,state_b,a_bohr,l\nYb174,Yb174,105,2", "s wave"),
        ("state,kind,field_G,width_G\nRb87:a,width,1007,", "needs its width_G"),
        ("state,kind,field_G,width_G\nRb87:a,width,1007,narrow", "not a number"),
    ],
)
def test_refusals_of_states_and_kinds(saved, text, cause):
    assert cause in refusal(read_measurements, saved(text))


def test_widths_and_lengths(saved):
    rows = read_measurements(
        saved(
            "state,kind,field_G,sigma_G,Δ (mG),a (a0)\nRb87:a,width,1007,0.03,210,\nRb87:a,width,1007,0.5,-210(20),\n"
            "Rb87:a,length,10,,,5.29177210903(1) nm\nRb87:a,pole,406,0.03,<1,"
        )
    )
    assert [row.kind for row in rows] == ["width", "width", "length", "pole"]
    assert [(row.width_G, row.sigma_width_G, row.sigma_G) for row in rows[:2]] == [
        (0.21, 0.03, None),
        (-0.21, 0.02, 0.5),
    ]
    assert (rows[2].a_bohr, rows[2].sigma_bohr) == pytest.approx((100, 1.89e-10), rel=1e-3)
    assert rows[3] == Measurement("Rb87:1,1", "Rb87:1,1", 406, 0.03)


def test_spinless_atoms_need_no_state_and_no_field(saved):
    path = saved("Atom 1,Atom 2,E (MHz),a_bohr\n174Yb,Yb176,-70.404(11),\n87Rb,174Yb,,880(120)")
    assert read_measurements(path) == [
        Measurement("Yb174", "Yb176", kind="binding", energy_MHz=-70.404, sigma_MHz=0.011),
        Measurement("Rb87", "Yb174", 0.0, kind="length", a_bohr=880, sigma_bohr=120),
    ]


def test_binding_energy_without_states(saved):
    path = saved("B (G),Kind,energy_kHz,l,T (nK)\n372.4(1.3),Binding,-2.103(56),p,50")
    expected = Measurement("", "", 372.4, 1.3, "binding", 1, None, None, -0.002103, 0.000056, 0.05)
    assert read_measurements(path, path, states=False) == [expected] * 2
    assert "state_a or state_b" in refusal(read_measurements, path)


def test_ditto_marks_swallow_no_row(saved):
    rows = read_measurements(saved('field_G,source\n1,"\n2,"\n3,"open\n4,x'), states=False)
    assert [row.field_G for row in rows] == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("text", "row", "cause"),
    [
        ("field_G,sigam_G\n1,1", 1, "Did you mean sigma_G"),
        ("field_G,energy_eV\n1,1", 1, "Did you mean energy_MHz"),
        ("field_G,field_mT\n10,1", 1, "both give field_G"),
        ("field_G\n\nNaN", 3, "not finite"),
        ("field_G\n1e999", 2, "too large"),
        ("field_G\n#REF!", 2, "not a number"),
        ("field_G\n155.04²", 2, "not a number"),
        ("field_G\n155 MHz", 2, "unit"),
        ("field_G\nmT\n15.5", 2, "not a number"),
        ("field_G,sigma_G\n1,0", 2, "positive"),
        ("field_G,sigma_G\n,0.1", 2, "no field_G"),
        ("field_G,sigma_G\n1.0(1),0.2", 2, "twice"),
        ("field_G,sigma_G\n155,041,0,018", 2, "decimal point"),
        ("field_G,sigma_G\n155,041,", 2, "decimal point"),
        ('field_G,sigma_G\n"1,007",0.5', 2, "thousands"),
        ("field_G;sigma_G\n1.007;0,5", 2, "thousands"),
        ("field_mT,sigma\n15.5,0.1", 2, "no unit"),
        ("field_G,kind\n1,poel", 2, "Did you mean pole"),
        ("field_G,kind\n1,binding", 2, "needs its energy_MHz"),
        ("field_G,kind,energy_kHz\n1,binding,", 2, "needs its energy_kHz"),
        ("B (mT),sigma_mG\n1,-18", 2, "sigma_mG is -18"),
        ("B (mT)\n-15.5", 2, "B (mT) is -15.5"),
        ("field_G,T (nK)\n1,-50", 2, "T (nK) is -50"),
        ("field_G,energy_MHz\n1,-2", 2, "Set kind to binding"),
        ("field_G,l\n1,0.5", 2, "whole number"),
        ("field_G,l,ml\n1,1,2", 2, "ml = 2"),
        ("1,0.1\nfield_G,sigma_G\n2,0.1", 1, "above the header"),
        ("run,field_G\n#1,155\n2,156", 2, "label"),
    ],
)
def test_measurement_refusals(saved, text, row, cause):
    message = refusal(read_measurements, saved(text), states=False)
    assert f"data.csv row {row}:" in message and cause in message


def test_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Poles")
    sheet.append(HEADER.strip().split(","))
    sheet.append([POLE.state_a, POLE.state_b, 155.041, "0,018"])
    sheet.append([None, POLE.state_b, 155.041, 0.018])
    sheet.merge_cells("A2:A3")
    book.save(path)
    assert read_measurements(path) == [POLE, POLE]
    sheet["D3"] = "=D2"
    book.save(path)
    assert "sheet 'Poles' row 3" in refusal(read_measurements, path)
    book.copy_worksheet(sheet)
    book.save(path)
    assert "each hold a table" in refusal(read_measurements, path)


def test_hidden_rows_are_refused_and_a_far_empty_cell_is_not_walked_to(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    sheet = book.active
    sheet.append(HEADER.strip().split(","))
    for _ in range(2):
        sheet.append([POLE.state_a, POLE.state_b, 155.041, 0.018])
    sheet["XFD1048576"].number_format = "0.00"  # walking to this cell would take days
    book.save(path)
    assert read_measurements(path) == [POLE, POLE]
    sheet.row_dimensions[3].hidden = True
    book.save(path)
    assert "row 3: this row is hidden" in refusal(read_measurements, path)
    sheet["C2"].font = openpyxl.styles.Font(strike=True)
    book.save(path)
    assert "row 2: this row is hidden or struck out, like 1 more" in refusal(read_measurements, path)


def test_other_kinds_of_workbook():
    assert read_measurements(DATA / "workbooks/poles.ods") == [POLE, POLE]
    assert "row 3: this row is hidden" in refusal(read_measurements, DATA / "workbooks/hidden-row.ods")
    with pytest.warns(UserWarning, match="hidden rows"):
        assert read_measurements(DATA / "workbooks/poles.xls") == [POLE, POLE]


def test_a_positive_binding_energy_lies_below_threshold():
    with pytest.warns(UserWarning, match="row 2: .* 193.62 kHz .* lies at -193.62 kHz"):
        (row,) = read_measurements(DATA / "K40_positive_binding.csv")
    assert (row.energy_MHz, row.sigma_MHz) == (-0.19362, 0.001)
    with pytest.warns(UserWarning, match="check the signs"):
        rows = as_measurements([Measurement("", "", 200, kind="binding", energy_MHz=e) for e in (2, -3)])
    assert [row.energy_MHz for row in rows] == [-2, -3]


def test_no_column_is_ignored_silently(saved):
    with pytest.warns(UserWarning, match="nothing is read from the columns 'exclude', 'density'\\."):
        read_measurements(saved("field_G,exclude,density,notes,spare\n1,yes,30,x,"), states=False)
    assert "Head it kind" in refusal(read_measurements, saved("field_G,feature\n1,pole\n2,zero"), states=False)


def test_tables_in_memory(saved):
    states = {"state_a": POLE.state_a, "state_b": POLE.state_b}
    record = states | {"field_G": 155.041, "sigma_G": 0.018}
    frame = pd.DataFrame([record | {"l": np.nan, "kind": None, "lmax": pd.NA}])
    for data in [
        frame,
        frame.to_dict("records"),
        frame.to_dict("list"),
        frame.convert_dtypes(),
        frame.set_index(["state_a", "state_b"]),
        frame.to_records(index=False),
        record,
        POLE,
        iter([record]),
        states | {"B (mT)": "15.5041(18)"},
        states | {"field": 15.5041 * u.mT, "sigma_G": 18 * u.mG},
        astropy.table.Table([record | {"sigma_G": 18}], units={"sigma_G": "mG"}),
        Measurement(POLE.state_a, POLE.state_b, 155.041 * u.G, 18 * u.mG),
    ]:
        (row,) = as_measurements(data)
        assert replace(row, field_G=round(row.field_G, 10), sigma_G=round(row.sigma_G, 10)) == POLE, data
    assert as_measurements([saved(f"{HEADER}{PAIR},155.041,0.018"), frame, record, POLE]) == [POLE] * 4
    assert "table row 1: sigma_G is -1" in refusal(as_measurements, [record, record | {"sigma_G": -1}])
    assert "list of dicts" in refusal(as_measurements, [155.041])
    assert "no measurements" in refusal(as_measurements, frame[:0])


@pytest.mark.parametrize(
    "text",
    [
        "# K-Rb, the A state, De = 0.5 eV\n#  r (Å)   V (cm⁻¹)\n" + points("   "),
        "Table 2\nR/Angstrom,E/cm^-1\n" + points(", "),
        "The triplet K + Rb\nr/A V/cm-1\n" + points(),
        "R(A) 1Sigma(cm-1)\n" + points(),
        "r_A;V_cm-1\n" + points(";").replace(".", ","),
        "r [A]  V(r) [1/cm]\n8\n" + points().replace(".", ",").replace("-", "−"),
        "r\tV\nÅ\tcm-1\n" + points("\t", order=-1),
        "! units: angstrom, cm-1\n" + points("D+00 ").replace("\n", " ! fitted\n"),
        ",V (cm-1),r (Å)\n" + "".join(f"{index},{V[index]},{R[index]}\n" for index in range(8)),
    ],
)
def test_forms_of_one_curve(saved, text):
    np.testing.assert_allclose(read_curve(saved(text)), [R * ANGSTROM, V * INVERSE_CM], rtol=1e-15)


@pytest.mark.parametrize(
    ("unit", "per_hartree"),
    [("a.u.", 1), ("MHz", 6.5796839e9), ("GHz", 6.5796839e6), ("K", 315775.02), ("eV", 27.211386)],
)
def test_curve_units_from_arguments(saved, unit, per_hartree):
    curve = read_curve(saved(points()), length_unit="nm", energy_unit=unit)
    np.testing.assert_allclose(curve, [R * 18.897261, V / per_hartree], rtol=1e-7)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("De = 3993 cm-1\nr V\n" + points(), "set energy_unit"),
        ("r (nm) V (K)\n" + points(), "row 1: the header gives the length in nm"),
        ("r V/K\nn/a -1.5\n" + points(), "row 2"),
        ("r V/K\n3.0-1.5\n" + points(), "row 2"),
        ("r V/K\n3.O -1.5\n" + points(), "row 2"),
        ("r V/K\n" + points() + "9.5\n", "row 10"),
        ("r V/K\n" + points() + "9.5 nan\n", "row 10: 'nan' is not finite"),
        ("r V/K\n" + points() + "4 1\n", "row 10: the point r = 4, V = 1 is out of order"),
        ("r,V/K\n" + points(",").replace(".", ","), "decimal marks"),
    ],
)
def test_curve_refusals(saved, text, cause):
    assert cause in refusal(read_curve, saved(text), length_unit="bohr")


@pytest.mark.parametrize(
    ("r", "v", "cause"),
    [
        (R[::-1], V, "out of order"),
        (np.minimum(R, 5), V, "repeats"),
        (R - R[0], V, "positive"),
        (R[:7], V[:7], "too few"),
        (R, V * np.inf, "not finite"),
        (R, V[:7], "equal length"),
        (R, V * 1j, "real numbers"),
    ],
)
def test_check_curve(r, v, cause):
    assert cause in refusal(check_curve, r, v, "singlet")


def test_check_writable_leaves_nothing(tmp_path):
    check_writable(tmp_path / "out.csv")
    assert "no folder" in refusal(check_writable, tmp_path / "absent" / "out.csv")
    assert "is a folder" in refusal(check_writable, tmp_path)
    assert "too long" in refusal(check_writable, tmp_path / ("x" * 300))
    assert not list(tmp_path.iterdir())


def test_replacing_is_all_or_nothing(saved, tmp_path):
    target, link = saved("old"), tmp_path / "link.csv"
    link.symlink_to(target)
    with pytest.raises(KeyboardInterrupt), replacing(link) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert target.read_text() == "old"
    with replacing(link) as temporary:
        assert (temporary.parent, temporary.suffix) == (tmp_path, ".csv")
        assert temporary.stat().st_mode == target.stat().st_mode
        temporary.write_text("new")
    assert target.read_text() == "new" and link.is_symlink()
    assert set(tmp_path.iterdir()) == {target, link}


def test_a_fifo_is_written_through(tmp_path):
    fifo = tmp_path / "pipe"
    os.mkfifo(fifo)
    with open(os.open(fifo, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        with replacing(fifo) as temporary:
            temporary.write_text("data")
        assert reader.read() == "data"
    assert stat.S_ISFIFO(fifo.stat().st_mode)


def test_redirected_stdout_is_written_through_and_jax_is_not_imported(saved):
    script = (
        "import sys\nfrom jaxqdt.files import atomic, curves, measurements\nprint('b')\n"
        "with atomic.replacing('/dev/stdout') as path: path.write_text('c\\n')\nprint('jax' in sys.modules)"
    )
    log = saved("a\n")
    with log.open("a") as output:
        subprocess.run([sys.executable, "-c", script], stdout=output, check=True)
    assert log.read_text().split() == ["a", "b", "c", "False"]
