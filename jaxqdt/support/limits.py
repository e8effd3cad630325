"""The largest requests that are accepted."""

from jaxqdt.errors import InputError

MAX_CHANNELS = 200
MAX_PARTIAL_WAVE = 20  # of atoms and molecules
MAX_MODEL_WAVE = 40  # of a Model; beyond it the series of the free waves loses too many digits
MAX_FIELD_G = 1e5
MAX_ENERGY_UK = 1e9  # 1000 K
MAX_DEPTH_MHZ = 1e10  # 41 eV, below the bottom of any chemical well
MAX_STEPS = 400_000  # of a radial grid
MAX_POINTS_IN_MEMORY = 20_000_000
MAX_POINTS_STREAMED = 1_000_000_000
MAX_POINTS_PER_AXIS = 20_000_000


def check_size(channels: int, highest_wave: int, wave_limit: int = MAX_PARTIAL_WAVE) -> None:
    if highest_wave > wave_limit:
        raise InputError(f"partial wave {highest_wave} is past the limit of {wave_limit}. Lower l or lmax.")
    if channels > MAX_CHANNELS:
        raise InputError(f"{channels} channels are past the limit of {MAX_CHANNELS}. Lower lmax.")


def check_points(points: int, limit: int, remedy: str = "Split the request.") -> None:
    if points > limit:
        raise InputError(f"{points:,} points are past the limit of {limit:,}. {remedy}")
