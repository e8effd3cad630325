"""Where a potential's numbers came from, and how well they do."""

from jaxqdt.potentials.library import BUILT_IN, Potential, built_in

RECALLED = "model-recalled"
_TERMS = {"spin_orbit": "Spin-orbit term", "hyperfine": "Hyperfine constants against r", "retardation": "Retardation"}


def rms_miss_G(potential: Potential) -> float | None:
    """The miss of measured positions, each predicted without its own row. None if none was compared."""
    if (calibrated := f"{potential.name}-calibrated") in BUILT_IN:
        return built_in(calibrated).document["fit"].get("rms_miss_before_G")
    return potential.typical_miss_G


def fitted_rows(potential: Potential) -> list[dict]:
    return [row for row in potential.document.get("fit", {}).get("data", []) if not row.get("left_out")]


def recalled_inputs(potential: Potential) -> str:
    """How many of the fitted rows, and of the constants that a model was built from, are model-recalled."""
    counts = []
    if rows := fitted_rows(potential):
        counts.append(f"{sum(row.get('provenance') == RECALLED for row in rows)} of {len(rows)} rows")
    if constants := potential.document.get("uncertainty", {}).get("recalled_constants"):
        counts.append("{} of {} constants".format(*constants))
    return ", ".join(counts) or "none"


def sources(potential: Potential) -> list[str]:
    """One sentence or two for the curves, for each added term and for the rows of a fit."""
    document = potential.document
    texts = [_credit("Curves", document)]
    texts += [_credit(title, document[key]) for key, title in _TERMS.items() if key in document]
    if "model" in document:
        texts.append(f"Inner walls: {document['model'][document['default_model']]['origin']}.")
    if rows := fitted_rows(potential):
        credits = (row["source"] + f" ({RECALLED})" * (row.get("provenance") == RECALLED) for row in rows)
        texts.append(f"Fitted {', '.join(document['fit']['parameters'])} to: {'; '.join(dict.fromkeys(credits))}.")
    return texts


def _credit(title: str, table: dict) -> str:
    parts = (("", table.get("source")), ("Digits: ", table.get("digits_from")))
    return f"{title}: " + " ".join(f"{label}{text.rstrip('.')}." for label, text in parts if text)
