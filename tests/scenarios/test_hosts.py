"""Which of a node's GPUs each process asks JAX for. No GPU is used."""

import os
from unittest import mock

import pytest

from rsjax.scenarios import hosts

FOUR = {"CUDA_VISIBLE_DEVICES": "4,5,6,7"}
SLURM = FOUR | {"SLURM_STEP_TASKS_PER_NODE": "2(x2),1", "SLURM_NODEID": "1", "SLURM_LOCALID": "1"}
MPI = FOUR | {"OMPI_COMM_WORLD_LOCAL_SIZE": "4", "OMPI_COMM_WORLD_LOCAL_RANK": "2"}


def join(host, environment):
    """Join as process 3 of 5, with JAX replaced. Return the GPUs asked for, and the environment."""
    with (
        mock.patch.dict(os.environ, environment, clear=True),
        mock.patch.object(hosts, "jax") as jax,
        hosts.join(f"{host}:7654", 5, 3, 60),
    ):
        return jax.distributed.initialize.call_args.kwargs["local_device_ids"], dict(os.environ)


@pytest.mark.parametrize(
    ("environment", "gpus"),
    [
        (SLURM, [1, 3]),
        (MPI, [2]),
        (FOUR, None),
        (SLURM | {"SLURM_NODEID": "2", "SLURM_LOCALID": "0"}, None),
        (SLURM | {"SLURM_GPUS_ON_NODE": "8"}, None),
        (SLURM | {"SLURM_GPUS_PER_TASK": "4"}, None),
        (SLURM | {"JAX_LOCAL_DEVICE_IDS": "0"}, None),
        (SLURM | {"CUDA_VISIBLE_DEVICES": ""}, None),
    ],
)
def test_the_processes_of_a_node_share_out_its_gpus(environment, gpus):
    assert join("node1.invalid", environment) == (gpus, environment)


def test_more_processes_than_gpus_do_not_each_reserve_the_memory():
    gpus, environment = join("127.0.0.1", {"CUDA_VISIBLE_DEVICES": "0,1"})
    assert gpus == [1]
    assert environment["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
