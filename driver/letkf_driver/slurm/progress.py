"""How far a chain of jobs has come, in words."""

import textwrap

from letkf_driver import console
from letkf_driver.cycling.storage.directory import cycles_done
from letkf_driver.slurm.chain import Chain, ChainState
from letkf_driver.slurm.logs import last_error
from letkf_driver.slurm.scheduler import Job


def describe(chain: Chain, record: ChainState) -> str:
    jobs = chain.queue.jobs()
    record = chain.load() or record  # a relay may have run meanwhile
    if record.shape == "analyze":
        finished, progress = not jobs and _analysed(chain), "one analysis"
    else:
        done = cycles_done(chain.output)
        finished, progress = done >= record.count, f"cycle {done} of {record.count}"
    lines = [f"{chain.output}: {progress}; {'finished' if finished else _state(record, jobs)}"]
    if jobs:
        rows = [(job.id, job.step, job.state.lower(), job.time_left, job.where) for job in jobs]
        lines += ["", console.table([("job", "step", "state", "time left", "where"), *rows])]
    if error := last_error(chain.logs(record)) or record.error:
        lines += ["", "Last error:", textwrap.indent(error, "  ")]
    return "\n".join([*lines, "", f"Logs: {chain.logs(record)}"])


def _analysed(chain: Chain) -> bool:
    """A result from before the submission does not count."""
    result, script = chain.output / "summary.json", chain.folder / "analyze.sh"
    return result.exists() and result.stat().st_mtime >= script.stat().st_mtime


def _state(record: ChainState, jobs: list[Job]) -> str:
    if record.ended == "gave up":
        return (
            f"gave up after {record.fruitless} tries that completed no cycle. "
            "Mend the cause, then submit again"
        )
    if record.ended:
        return "cancelled. Submit again to continue"
    if not jobs:
        return "stopped, with no job in the queue. Submit again to continue"
    return "queued" if all(job.state == "PENDING" for job in jobs) else "running"
