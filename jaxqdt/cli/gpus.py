"""Which NVIDIA GPUs a process can see, and its share of them, found without claiming any."""

import itertools
import os
import re
import subprocess

_DRIVER_PATIENCE_S = 60


def visible_gpus() -> list[str]:
    """A name for each, the same in every process of a host that sees that GPU."""
    installed = _installed()
    chosen = os.environ.get("CUDA_VISIBLE_DEVICES")
    if chosen is None:
        return installed
    # CUDA reads the list up to its first invalid entry, such as -1.
    entries = itertools.takewhile(re.compile(r"\d+$|GPU-|MIG-").match, map(str.strip, chosen.split(",")))
    # A scheduler may confine each task to another GPU and call every one of them 0.
    names = {str(number): name for number, name in enumerate(installed)}
    return [names.get(entry, entry) for entry in entries]


def _installed() -> list[str]:
    command = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
    try:
        return subprocess.check_output(
            command, text=True, stderr=subprocess.DEVNULL, timeout=_DRIVER_PATIENCE_S
        ).split()
    except (OSError, subprocess.SubprocessError):
        return []


def share_of(rank: int, views: list[str], count: int) -> list[int]:
    """Which of its `count` GPUs a process takes. `views` names the host and the GPUs that each process sees."""
    rivals = [other for other, view in enumerate(views) if view == views[rank]]
    place = rivals.index(rank)
    return list(range(place, count, len(rivals))) or [place % count]
