from jaxqdt.observables.uncertainty import level_sigma as level_sigma
from jaxqdt.observables.uncertainty import resonance_sigmas as resonance_sigmas
