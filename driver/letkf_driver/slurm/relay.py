"""The job that ends each round.

`python -m letkf_driver.slurm.relay OUTPUT [CLUSTER] <ENVIRONMENT`
"""

import os
import sys
import time
from pathlib import Path

from letkf_driver.cycling.storage.directory import cycles_done
from letkf_driver.slurm.chain import Chain
from letkf_driver.slurm.logs import last_error
from letkf_mpi.errors import LetkfError

_PAUSES = (10, 50, 120)  # seconds: a busy controller refuses for a while


def relay(chain: Chain, our_id: str) -> str:
    """Queue the next round, or not. Returns what was decided."""
    with chain.locked():
        record = chain.load()
        if record is None or record.ended:
            return "The chain has ended."
        others = [job for job in chain.queue.jobs() if job.id != our_id]
        if any(job.step == "relay" and job.state == "PENDING" for job in others):
            return "The next round is queued already."
        if others:  # half a round, if we were requeued while queueing it
            chain.queue.cancel([job.id.partition("_")[0] for job in others])
        reached = cycles_done(chain.output)
        if reached >= record.count:
            return f"All {record.count} cycles are complete."
        record.fruitless = 0 if reached > record.reached else record.fruitless + 1
        record.reached = reached
        record.error = last_error(chain.logs(record)) or record.error
        if record.fruitless >= record.attempts:
            record.ended = "gave up"
            chain.save(record)
            raise SystemExit(f"Giving up: {record.fruitless} tries in a row completed no cycle.")
        chain.queue_round(record)
        return f"{reached} of {record.count} cycles are complete. The next round is queued."


def main() -> None:
    entries = os.fsdecode(sys.stdin.buffer.read()).split("\0")
    environment = dict(entry.split("=", 1) for entry in entries if "=" in entry)
    chain = Chain(Path(sys.argv[1]), environment, *sys.argv[2:3])
    for pause in (*_PAUSES, None):
        try:
            print(relay(chain, os.environ["SLURM_JOB_ID"]))
            return
        except (LetkfError, OSError) as error:
            print(f"letkf: the next round could not be queued: {error}", flush=True)
            if pause is None:
                sys.exit(1)
            time.sleep(pause)


if __name__ == "__main__":
    main()
