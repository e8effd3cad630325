"""jaxqdt fit"""

import sys
from argparse import Namespace
from typing import Any

import jaxqdt
from jaxqdt.cli import quantities
from jaxqdt.cli.options import check_paths, settings_from
from jaxqdt.errors import CalculationError, InputError
from jaxqdt.files.formats import csv_text, json_text, records
from jaxqdt.files.measurements import read_measurements


def run(options: Namespace) -> None:
    isotopes = None if options.isotopes is None else options.isotopes.replace("+", ",").split(",")
    if isotopes is not None and len(isotopes) > 2:
        raise InputError(f"--isotopes is {options.isotopes!r}. Name one or two, such as Rb85,Rb87.")
    if options.max_steps < 0:
        raise InputError(f"--max-steps is {options.max_steps}. Give 0 or more.")
    arguments = {
        "potential": options.potential,
        "start": quantities.parameter_values(options.set),
        "isotopes": isotopes and (isotopes[0], isotopes[-1]),
        "priors": {name: _prior(name, text) for name, text in quantities.assignments("--prior", options.prior).items()},
        "held": {name: _sigma(name, text) for name, text in quantities.assignments("--held", options.held).items()},
        **_model_error(options.model_error),
        "keep_outliers": options.keep_outliers,
        "window_G": quantities.field("--window").number(options.window),
        "settings": settings_from(options),
    }
    check_paths(options)
    rows, names = read_measurements(*options.data), [name.strip() for text in options.vary for name in text.split(",")]
    result = jaxqdt.fit(rows, names, **arguments, max_steps=options.max_steps, progress=not options.quiet)

    if options.output and result.converged:
        result.save(options.output)
    if options.format == "csv":
        print(csv_text(result.residuals), end="")
        for note in result.notes:
            print(f"jaxqdt: note: {note}", file=sys.stderr)
    else:
        print(json_text(_as_json(result), indent=1) if options.format == "json" else result)
    if options.plot:
        from jaxqdt.plots.fits import plot_fit

        plot_fit(result, options.plot)
    if not result.converged:
        raise CalculationError(
            "the fit did not converge, so no potential was written. Pass its values to --set to go on."
        )


def _model_error(text: str) -> dict[str, float | str]:
    word = text.strip().lower()
    if word in ("auto", "phase"):
        return {"model_error_G" if word == "auto" else "model_error_rad": "auto"}
    if word.endswith("rad"):
        return {"model_error_rad": quantities.Quantity("--model-error", {"rad": 1.0, "mrad": 1e-3}).number(text)}
    return {"model_error_G": quantities.field("--model-error").number(text)}


def _sigma(name: str, text: str) -> float:
    return quantities.Quantity(f"--held {name}", {}).number(text)


def _prior(name: str, text: str) -> tuple[float, float]:
    parts = text.replace("+-", ":").replace("\N{PLUS-MINUS SIGN}", ":").split(":")
    if len(parts) != 2:
        raise InputError(f"--prior: {name}={text} is not NAME=MEAN:SIGMA. Write it like C6=4710:5.")
    mean, sigma = map(quantities.Quantity(f"--prior {name}", {}).number, parts)
    return mean, sigma


def _as_json(result: Any) -> dict[str, Any]:
    from jaxqdt.fitting.report import parameter_records

    return {
        "parameters": parameter_records(result),
        "chi2": result.chi2,
        "dof": result.dof,
        "residuals": records(result.residuals),
        "covariance": result.covariance.tolist(),
        "correlation": result.correlation.tolist(),
        "converged": result.converged,
        "warnings": result.warnings,
        "notes": result.notes,
        "model_error_G": result.model_error_G,
        "leave_one_out_rms_G": result.leave_one_out_rms_G,
        "model_error_rad": result.model_error_rad,
        "covariance_total": result.covariance_total.tolist(),
        "held": result.held,
        "from_held": result.from_held,
    }
