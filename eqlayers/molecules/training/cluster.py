"""Who started this process, and whether that agrees with the settings."""

import os

from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from ..config import Config
from ..errors import UserError


def environment(config: Config) -> ClusterEnvironment | None:
    """Left to itself, Lightning takes any SLURM job for one whose processes have all been started."""
    processes, nodes = config.processes, config.trainer.num_nodes
    asked = f"trainer.devices times trainer.num_nodes is {processes}"
    if TorchElasticEnvironment.detect():
        if (started := int(os.environ["WORLD_SIZE"])) != processes:
            raise UserError(f"torchrun started {started} processes, and {asked}. Make them equal")
        return TorchElasticEnvironment()
    if processes == 1:
        return LightningEnvironment()
    tasks = int(os.environ.get("SLURM_NTASKS", 1))
    if nodes > 1 and "NODE_RANK" in os.environ:
        return LightningEnvironment()
    if tasks > 1 and SLURMEnvironment.detect():
        if tasks != processes:
            raise UserError(f"SLURM_NTASKS is {tasks}, and {asked}. Ask SLURM for one task, or one for each device")
        return SLURMEnvironment(auto_requeue=False)  # requeueing would save a state of Lightning's own
    if "SLURM_NTASKS" in os.environ:
        if nodes > 1:
            raise UserError(f"trainer.num_nodes is {nodes}, but SLURM started one task and NODE_RANK is not set")
        return LightningEnvironment()
    return None
