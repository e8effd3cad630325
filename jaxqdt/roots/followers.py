"""Names that are on their way to `following`."""

from jaxqdt.roots.following import room_for_other_parameters

for_other_parameters = room_for_other_parameters
