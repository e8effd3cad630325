"""Several processes that share one sweep through jax.distributed and a common folder."""

import json
import os
import signal
import socket
import threading
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

from jaxqdt.cli.gpus import share_of, visible_gpus
from jaxqdt.errors import InputError
from jaxqdt.support.progress import stage

_PATIENCE_S = 7 * 24 * 3600  # for the slowest process to finish; a dead one is noticed by its heartbeat
_GREETING_MS = 300_000  # for the others to name their GPUs, once all have joined
_GRACE_S = 3  # between a signal and a forced exit
_SCHEDULERS = {"SLURM_STEP_NODELIST": "slurm", "OMPI_COMM_WORLD_SIZE": "ompi"}
_has_joined = threading.Event()


def is_shared(options: Namespace) -> bool:
    return options.distributed or (options.coordinator, options.processes, options.process_id) != (None,) * 3


def join(options: Namespace) -> tuple[int, int]:
    """This process's number, and how many there are. Must come before JAX's first calculation."""
    if not is_shared(options):
        return 0, 1
    launcher = _launcher(options)
    import jax

    jax.config.update("jax_cpu_collectives_implementation", None)  # the processes exchange no arrays
    jax.config.update("jax_enable_preemption_service", False)  # it would take SIGTERM and carry on
    _has_joined.set()
    _exit_on_signal()
    with stage("waiting for the other processes"):
        try:
            jax.distributed.initialize(
                options.coordinator,
                options.processes,
                options.process_id,
                cluster_detection_method=launcher,
                coordinator_bind_address=options.coordinator,
                shutdown_timeout_seconds=_PATIENCE_S,
            )
        except ValueError as error:
            raise InputError(
                f"the job could not be joined ({error}). Give --coordinator, --processes and --process-id."
            ) from None
        _take_own_gpus()
        return jax.process_index(), jax.process_count()


def _launcher(options: Namespace) -> str:
    """What started the processes, in the words of JAX's cluster detection."""
    by_hand = (options.coordinator, options.processes, options.process_id)
    if by_hand == (None,) * 3:
        for variable, name in _SCHEDULERS.items():
            if variable in os.environ:
                return name
        raise InputError(
            "--distributed needs srun or mpirun. Otherwise give --coordinator, --processes and --process-id."
        )
    if None in by_hand or not 0 <= options.process_id < options.processes:
        raise InputError("give --coordinator, --processes N and --process-id from 0 to N - 1 together.")
    if not options.coordinator.rpartition(":")[2].isdigit():
        raise InputError(f"--coordinator is {options.coordinator!r}. Write HOST:PORT.")
    return "deactivate"


def _take_own_gpus() -> None:
    """Divide the GPUs among the processes that see the same ones.

    Left alone, JAX gives them all to each process, or under a scheduler gives the n-th task of a host the n-th GPU,
    which is wrong both for a task that has several and for one that sees only its own.
    """
    import jax
    from jax._src.distributed import global_state  # the only way to talk before the devices are claimed

    client, rank = global_state.client, global_state.process_id
    assert client is not None
    gpus = [] if "JAX_LOCAL_DEVICE_IDS" in os.environ else visible_gpus()
    client.key_value_set(f"jaxqdt/gpus/{rank}", json.dumps([socket.gethostname(), gpus]))
    if not gpus:
        return
    views = [
        client.blocking_key_value_get(f"jaxqdt/gpus/{other}", _GREETING_MS)
        for other in range(global_state.num_processes)
    ]
    jax.config.update("jax_cuda_visible_devices", ",".join(map(str, share_of(rank, views, len(gpus)))))
    if views.count(views[rank]) > len(gpus):  # the first to start would claim most of a shared GPU's memory
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def _exit_on_signal() -> None:
    """Python runs no handler while JAX waits for another process, so a thread listens for the signal too."""
    listener, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach())

    def watch() -> None:
        while listener.recv(1)[0] not in (signal.SIGINT, signal.SIGTERM):
            pass
        time.sleep(_GRACE_S)
        if _has_joined.is_set():
            os._exit(128 + signal.SIGINT)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def led_by_first() -> Iterator[None]:
    """Process 0 runs the block before the others do. If it is refused, so are they."""
    if not _has_joined.is_set():
        yield
        return
    from jax._src.distributed import global_state

    client, key = global_state.client, "jaxqdt/refusal"
    assert client is not None
    if global_state.process_id > 0:
        with stage("waiting for process 0"):
            if refusal := json.loads(client.blocking_key_value_get(key, 1000 * _PATIENCE_S)):
                raise InputError(refusal)
        yield
        return
    refusal = "process 0 failed. See its message."
    try:
        yield
        refusal = None
    except InputError as error:
        refusal = str(error)
        raise
    finally:
        client.key_value_set(key, json.dumps(refusal))


def leave() -> None:
    """Wait until every process has stored its chunks."""
    if _has_joined.is_set():
        import jax

        with stage("waiting for the other processes"):
            jax.distributed.shutdown()
        _has_joined.clear()
