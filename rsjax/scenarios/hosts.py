"""Several processes, on any number of hosts, as one job on `jax.distributed`."""

import ipaddress
import logging
import os
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import jax
from jax.experimental import multihost_utils

from rsjax.errors import InputError, warn


class LostWorkerError(RuntimeError):
    """A process of the job did not deliver its share."""


@dataclass(frozen=True)
class Hosts:
    """This process's place in the job. The first, number 0, puts the result together."""

    index: int = 0
    count: int = 1

    def wait_for_the_others(self) -> None:
        """Return when every other process has left the job, or has stopped answering."""
        if self.count == 1:
            return

        # The others never enter this barrier, so it opens when none of them is alive.
        def wait() -> None:
            with multihost_utils.live_devices(jax.devices()):
                pass

        waiting = threading.Thread(
            target=wait, daemon=True
        )  # An interrupt cannot reach JAX's wait.
        waiting.start()
        waiting.join()


@contextmanager
def join(coordinator: str, count: int, index: int, timeout: int) -> Iterator[Hosts]:
    """Join a job whose process 0 listens at `coordinator`, HOST:PORT, and on no other interface.

    Call it before any JAX array is made. A process that does not arrive within `timeout` seconds,
    or is silent for that long, is taken for lost.
    """
    _check(coordinator, count, index)
    # No array crosses hosts, so no collective opens a port of its own.
    jax.config.update("jax_cpu_collectives_implementation", None)
    # By default JAX aborts every process when one is lost, and swallows a scheduler's SIGTERM.
    jax.config.update("jax_enable_recoverability", True)
    jax.config.update("jax_enable_preemption_service", False)
    late = threading.Timer(timeout, _give_up, (coordinator, count, timeout))
    late.daemon = True
    late.start()
    jax.distributed.initialize(
        coordinator,
        count,
        index,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator,
        initialization_timeout=2 * timeout + 10,
        heartbeat_timeout_seconds=timeout,
    )
    jax.devices()
    late.cancel()
    hosts = Hosts(index, count)
    try:
        yield hosts
    except InputError:
        if index == 0:  # Were it to leave first, the others would abort before they say why.
            hosts.wait_for_the_others()
        raise
    finally:
        with suppress(jax.errors.JaxRuntimeError):
            jax.distributed.shutdown()


def _check(coordinator: str, count: int, index: int) -> None:
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 65536):
        raise InputError(f'--coordinator is "{coordinator}". Write HOST:PORT, as in node1:7654.')
    if not 0 <= index < count:
        raise InputError(f"--process-id is {index}, but {count} processes count 0 to {count - 1}.")
    if index == 0:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            with socket.create_server((host.strip("[]"), int(port)), family=family) as server:
                address = server.getsockname()[0]
        except (OSError, UnicodeError, TypeError) as error:
            raise InputError(
                f"Process 0 cannot listen at {coordinator}: {error}. Give --coordinator an address "
                "of its own host, and a free port."
            ) from error
        _check_reach(host, address)


def _check_reach(host: str, address: str) -> None:
    """Speak up if the host's own name stands for an address that no other host can reach."""
    if not ipaddress.ip_address(address).is_loopback:
        return
    message = (
        f"On this host {host} is the loopback address {address}, which other nodes cannot reach. "
        "Give --coordinator the host's address on the cluster's network, from `hostname -I`."
    )
    if os.environ.get("SLURM_JOB_NUM_NODES", "1") != "1":
        raise InputError(message)
    if host.strip("[]") not in ("localhost", address):
        warn(message)


def _give_up(coordinator: str, count: int, timeout: int) -> None:
    """End the process: JAX's wait cannot be cancelled, and its own time-out aborts."""
    logging.getLogger(__name__).error(
        f"error: the {count} processes did not all reach {coordinator} within {timeout} s. Check "
        "that each was started with its own --process-id, or raise --timeout."
    )
    os._exit(1)
