"""Several processes that share one sweep through jax.distributed and a common folder."""

import os
from argparse import Namespace

from jaxqdt.errors import InputError

_PATIENCE_S = 7 * 24 * 3600  # for the slowest process to finish; a dead one is noticed by its heartbeat


def join(options: Namespace) -> tuple[int, int]:
    """This process's number, and how many there are. Must come before JAX's first calculation."""
    by_hand = (options.coordinator, options.processes, options.process_id)
    if not options.distributed and by_hand == (None,) * 3:
        return 0, 1
    if options.output is None:
        raise InputError("a shared sweep needs -o FILE, in a folder that every process can reach.")
    if by_hand != (None,) * 3 and (None in by_hand or not 0 <= options.process_id < options.processes):
        raise InputError("give --coordinator, --processes N and --process-id from 0 to N - 1 together.")
    if options.coordinator and not options.coordinator.rpartition(":")[2].isdigit():
        raise InputError(f"--coordinator is {options.coordinator!r}. Write HOST:PORT.")
    if not options.coordinator and not {"SLURM_STEP_NODELIST", "OMPI_COMM_WORLD_SIZE"} & os.environ.keys():
        raise InputError(
            "--distributed needs srun or mpirun. Otherwise give --coordinator, --processes and --process-id."
        )
    import jax

    jax.config.update("jax_cpu_collectives_implementation", None)  # the processes exchange no arrays
    try:
        jax.distributed.initialize(
            options.coordinator,
            options.processes,
            options.process_id,
            cluster_detection_method="deactivate" if options.coordinator else None,
            coordinator_bind_address=options.coordinator,
            shutdown_timeout_seconds=_PATIENCE_S,
        )
    except ValueError as error:
        raise InputError(
            f"the job could not be joined ({error}). Give --coordinator, --processes and --process-id."
        ) from None
    return jax.process_index(), jax.process_count()


def leave() -> None:
    """Wait until every process has stored its chunks."""
    import jax

    jax.distributed.shutdown()
