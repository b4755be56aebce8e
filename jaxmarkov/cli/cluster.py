"""Joining the other processes of a run over several hosts."""

import os
from dataclasses import dataclass

from cyclopts import Group, Parameter

from jaxmarkov.errors import InputError


@Parameter(name="*", group=Group("Several processes", sort_key=8))
@dataclass(frozen=True, kw_only=True)
class ClusterOptions:
    """Start the same command once in each process. Process 0 prints the result.

    Parameters
    ----------
    coordinator
        `host:port` of process 0, which listens on that address only.
    processes
        How many processes take part. Under Slurm, the default is the number of tasks.
    process_index
        This one's number, from 0. Under Slurm, the default is the task's.
    """

    coordinator: str | None = None
    processes: int | None = None
    process_index: int | None = None

    @property
    def is_used(self) -> bool:
        return any(value is not None for value in vars(self).values())

    def join(self) -> bool:
        """Wait for the other processes, if there are any, and say whether this one leads."""
        if not self.is_used:
            return True
        count = _setting(self.processes, "SLURM_NTASKS")
        index = _setting(self.process_index, "SLURM_PROCID")
        port = (self.coordinator or "").rpartition(":")[2]
        if not 0 <= index < count or not port.isdigit() or port == self.coordinator:
            raise InputError(
                "Several processes need --coordinator HOST:PORT, --processes N and a "
                "--process-index from 0 to N - 1."
            )
        import jax

        jax.distributed.initialize(
            self.coordinator,
            count,
            index,
            coordinator_bind_address=self.coordinator,
            cluster_detection_method="deactivate",
        )
        _connect_quietly()
        return index == 0


def _connect_quietly() -> None:
    """The first exchange makes the transport greet on standard output, which is for results."""
    from jaxmarkov.runtime.processes import gather

    results = os.dup(1)
    os.dup2(2, 1)
    try:
        gather(b"")
    finally:
        os.dup2(results, 1)
        os.close(results)


def _setting(given: int | None, variable: str) -> int:
    return int(os.environ.get(variable, "-1")) if given is None else given
