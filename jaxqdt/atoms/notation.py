"""The ways in which people write a state: Rb87:1,1, 87Rb |1,+1>, 87Rb (F=1, mF=1) or its LaTeX."""

import re
import unicodedata

_ISOTOPE = re.compile(r"\s*(\d{1,3}[-_ ]?[A-Za-z]{1,2}(?![A-Za-z])|[A-Za-z]{1,2}[-_ ]?\d{1,3}(?!\d))")
_LATEX = re.compile(r"\\(?:mathrm|text|rm|left|right|[,;! ])|[${}^]")
_BRACKETS = re.compile(r"\\(?:[lr]?vert|rangle|ket)|[|∣>⟩〉〉›()\[\]]")
_NAMED = re.compile(r"(m_?f?|f) ?= ?([^\s,;]+)")
_DASHES = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2212", "-") | {"\N{FRACTION SLASH}": "/"})


def split_state(text: str) -> tuple[str, str]:
    """The name of the isotope and the label of its state, such as "87Rb" and "1,+1". Either may be ""."""
    text = _LATEX.sub("", unicodedata.normalize("NFKC", str(text))).translate(_DASHES)
    if ":" in text:
        name, _, label = text.partition(":")
    elif found := _ISOTOPE.match(text):
        name, label = found[1], text[found.end() :]
    else:
        name, label = "", text
    label = _BRACKETS.sub(" ", label).lower().strip(" ,_")
    named = {key[0]: value for key, value in _NAMED.findall(label)}
    if len(named) == label.count("=") and not _NAMED.sub("", label).strip(" ,;") and "m" in named:
        return name.strip(), ",".join(named[key] for key in "fm" if key in named)
    return name.strip(), re.sub(r"\s*[,;]\s*|(?<=\d)[\s_]+(?=[-+\d])", ",", label)
