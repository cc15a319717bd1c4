"""Running several processes, on any number of hosts, as one `jax.distributed` job."""

import ipaddress
import logging
import os
import re
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import jax
from jax.experimental import multihost_utils

from rsjax.errors import InputError, warn


class LostWorkerError(RuntimeError):
    """A process of the job did not deliver its share."""


@dataclass(frozen=True)
class Hosts:
    """This process's number, and the count of processes. Process 0 joins the results."""

    index: int = 0
    count: int = 1

    def wait_for_the_others(self) -> None:
        """Return when every other process has left the job, or has stopped answering."""
        if self.count == 1:
            return

        # `live_devices` waits for every process that is alive. The others never call it, so it
        # returns when all of them have ended.
        def wait() -> None:
            with multihost_utils.live_devices(jax.devices()):
                pass

        # Ctrl-C cannot interrupt JAX's wait, but it can interrupt a wait for a thread.
        waiting = threading.Thread(target=wait, daemon=True)
        waiting.start()
        waiting.join()


@contextmanager
def join(coordinator: str, count: int, index: int, timeout: int) -> Iterator[Hosts]:
    """Join a job whose process 0 listens at `coordinator`, HOST:PORT, and on no other interface.

    Call it before any JAX array is made. A process that does not arrive within `timeout` seconds,
    or is silent for that long, is taken for lost. The processes of one node share out its GPUs.
    """
    _check(coordinator, count, index)
    # No array is sent between hosts, so collectives are turned off. They would open more ports.
    jax.config.update("jax_cpu_collectives_implementation", None)
    # By default JAX aborts every process when one is lost, and swallows a scheduler's SIGTERM.
    jax.config.update("jax_enable_recoverability", True)
    jax.config.update("jax_enable_preemption_service", False)
    deadline = threading.Timer(timeout, _give_up, (coordinator, count, timeout))
    deadline.daemon = True
    deadline.start()
    jax.distributed.initialize(
        coordinator,
        count,
        index,
        local_device_ids=_own_gpus(coordinator, count, index),
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator,
        initialization_timeout=2 * timeout + 10,
        heartbeat_timeout_seconds=timeout,
    )
    jax.devices()
    deadline.cancel()
    hosts = Hosts(index, count)
    try:
        yield hosts
    except InputError:
        if index == 0:  # If it left first, the others would abort before printing their errors.
            hosts.wait_for_the_others()
        raise
    finally:
        with suppress(jax.errors.JaxRuntimeError):
            jax.distributed.shutdown()


def _own_gpus(coordinator: str, count: int, index: int) -> list[int] | None:
    """Return this process's share of its node's GPUs, or None if it may take all that it sees."""
    if os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    rank, processes = _place_on_node(coordinator, count, index)
    gpus = _visible_gpus()
    # Slurm may have given each task its own GPUs already, and hidden the others from it.
    is_bound_by_slurm = "SLURM_GPUS_PER_TASK" in os.environ or gpus < _number_in_environment(
        "SLURM_GPUS_ON_NODE"
    )
    if processes < 2 or not gpus or is_bound_by_slurm:
        return None
    if processes > gpus:  # By default the first to start would take most of a shared GPU's memory.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    return list(range(rank % gpus, gpus, processes))


def _place_on_node(coordinator: str, count: int, index: int) -> tuple[int, int]:
    """Return this process's rank on its node, and that node's processes: (0, 1) if unknown."""
    host = coordinator.rpartition(":")[0].strip("[]")
    if host in ("localhost", "::1") or host.startswith("127."):
        return index, count
    if "OMPI_COMM_WORLD_LOCAL_SIZE" in os.environ:
        return _number_in_environment("OMPI_COMM_WORLD_LOCAL_RANK"), _number_in_environment(
            "OMPI_COMM_WORLD_LOCAL_SIZE"
        )
    # Slurm writes three nodes of 2 tasks and one of 1 as "2(x3),1".
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    tasks = [int(each) for each, nodes in runs for _ in range(int(nodes or 1))]
    node = _number_in_environment("SLURM_NODEID")
    return (_number_in_environment("SLURM_LOCALID"), tasks[node]) if node < len(tasks) else (0, 1)


def _visible_gpus() -> int:
    """Count NVIDIA's GPUs without starting JAX, which would claim them."""
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return len([name for name in listed.split(",") if name.strip() not in ("", "-1")])
    return len(list(Path("/dev").glob("nvidia[0-9]*")))


def _number_in_environment(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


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
    """Warn if the coordinator's name resolves to a loopback address, or refuse it under Slurm."""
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
    """End the process with a message. JAX's wait cannot be cancelled, and its timeout aborts."""
    logging.getLogger(__name__).error(
        f"error: the {count} processes did not all reach {coordinator} within {timeout} s. Check "
        "that each was started with its own --process-id, or raise --timeout."
    )
    os._exit(1)
