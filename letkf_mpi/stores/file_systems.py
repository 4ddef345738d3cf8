"""What the file system under a path allows."""

import re
from pathlib import Path

MOUNTS = Path("/proc/self/mounts")
COHERENT = {"ext4", "xfs", "btrfs", "zfs", "tmpfs", "overlay", "lustre", "gpfs"}
"""Local file systems, and parallel ones that keep the caches of all nodes in agreement."""


def keeps_writes_apart(path: Path) -> bool:
    """Whether processes can write neighbouring bytes of one file at once.

    A client of NFS may write back whole pages, and so undo another node's values in silence.
    """
    try:
        mounts = [line.split() for line in MOUNTS.read_text(errors="replace").splitlines()]
    except OSError:
        return False
    kinds = {re.sub(r"\\([0-7]{3})", lambda m: chr(int(m[1], 8)), one[1]): one[2] for one in mounts}
    nearest = next((kinds[str(one)] for one in path.resolve().parents if str(one) in kinds), "")
    return nearest in COHERENT
