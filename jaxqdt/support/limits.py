"""The largest requests that are accepted."""

from jaxqdt.errors import InputError

MAX_CHANNELS = 200
MAX_PARTIAL_WAVE = 20
MAX_FIELD_G = 1e5
MAX_ENERGY_UK = 1e9  # 1000 K
MAX_DEPTH_MHZ = 1e10  # 41 eV, below the bottom of any chemical well
MAX_STEPS = 400_000  # of a radial grid
MAX_POINTS_IN_MEMORY = 20_000_000
MAX_POINTS_STREAMED = 1_000_000_000
MAX_POINTS_PER_AXIS = 20_000_000


def check_size(channels: int, highest_wave: int) -> None:
    if highest_wave > MAX_PARTIAL_WAVE:
        raise InputError(f"partial wave {highest_wave} is past the limit of {MAX_PARTIAL_WAVE}. Lower l or lmax.")
    if channels > MAX_CHANNELS:
        raise InputError(f"{channels} channels are past the limit of {MAX_CHANNELS}. Lower lmax.")


def check_points(points: int, limit: int, remedy: str = "Split the request.") -> None:
    if points > limit:
        raise InputError(f"{points:,} points are past the limit of {limit:,}. {remedy}")
