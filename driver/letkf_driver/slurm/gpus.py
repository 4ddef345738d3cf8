"""A member's share of a job's GPUs. Unless it asks for fewer, each step takes them all."""

import re

from letkf_driver.config.slurm import Slurm


def member_gpus(slurm: Slurm) -> str:
    """The option of srun that gives a member its GPUs; "" where there are none to share out.

    It is of the job's own kind, since srun inherits that one, and then takes the larger.
    """
    at_once, nodes = max(1, (slurm.tasks or 1) // slurm.member_tasks), slurm.members.nodes or 1
    if in_all := str(slurm.gpus or "") or slurm.option("gpus", "G"):
        kind, count = _split(in_all)
        return f"--gpus={kind}{max(nodes, slurm.members.gpus or count // at_once)}"
    gres = re.search(r"(?:^|,)(?:gres[:/])?gpu\b:?([^,]*)", slurm.option("gres") or "")
    if a_node := slurm.option("gpus-per-node") or (gres and (gres[1] or "1")):
        kind, count = _split(a_node)
        share = slurm.members.gpus or count * (slurm.nodes or nodes) // at_once
        option = "--gpus-per-node=" if slurm.option("gpus-per-node") else "--gres=gpu:"
        return f"{option}{kind}{min(count, max(1, share // nodes))}"
    return f"--gpus={slurm.members.gpus}" if slurm.members.gpus else ""


def _split(request: str) -> tuple[str, int]:
    """SLURM's [type:]count, as in a100:4. A type alone counts 1."""
    match = re.fullmatch(r"(?:([\w.-]+):)?(\d+)|([\w.-]+)", request)
    kind = match and (match[1] or match[3])
    return f"{kind}:" if kind else "", int((match and match[2]) or 1)
