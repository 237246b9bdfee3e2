"""What Slurm or PBS says of our jobs."""

import re
import subprocess
from collections.abc import Sequence
from typing import Literal, NamedTuple

COMMAND_TIMEOUT_S = 60
_SLURM_ENDINGS = (
    "BOOT_FAIL",
    "CANCELLED",
    "COMPLETED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "TIMEOUT",
)
_PBS_ENDINGS = ("F", "C")  # PBS Professional's "finished", and Torque's "completed"
_FORGOTTEN = "it no longer knows the job"


class JobState(NamedTuple):
    """`words` are the queue's own. A queue that does not answer leaves the stage "unknown"."""

    stage: Literal["alive", "completed", "failed", "forgotten", "unknown"]
    words: str


def job_states(kind: str, job_ids: Sequence[str]) -> dict[str, JobState]:
    if kind == "pbs":
        return {job_id: _pbs_state(job_id) for job_id in job_ids}
    return _slurm_states(job_ids)


def run_command(command: list[str]) -> tuple[bool, str]:
    """Whether a command of the queue worked, and what it printed."""
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=COMMAND_TIMEOUT_S, check=False
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, str(error)
    return done.returncode == 0, (done.stdout or done.stderr).strip()


def _slurm_states(job_ids: Sequence[str]) -> dict[str, JobState]:
    has_worked, answer = run_command(
        ["squeue", "--states=all", "--noheader", "--format=%i|%T (%r)", "--jobs", ",".join(job_ids)]
    )
    if not has_worked and "Invalid job id" not in answer:
        return dict.fromkeys(job_ids, JobState("unknown", answer))
    listed = dict(re.findall(r"^ *(\d+)\|(.*)", answer, re.MULTILINE))
    return {
        job_id: _slurm_state(listed[job_id]) if job_id in listed else _accounted_state(job_id)
        for job_id in job_ids
    }


def _accounted_state(job_id: str) -> JobState:
    """squeue forgets a job some minutes after its end. sacct remembers, where the site keeps accounts."""
    has_worked, answer = run_command(
        ["sacct", "--allocations", "--noheader", "--parsable2", "--format=State,ExitCode", "--jobs", job_id]
    )
    if not has_worked or not answer:
        return JobState("forgotten", _FORGOTTEN)
    state, _, exit_code = answer.splitlines()[-1].partition("|")
    return _slurm_state(f"{state} (exit code {exit_code})")


def _slurm_state(words: str) -> JobState:
    if not words.startswith(_SLURM_ENDINGS):
        return JobState("alive", words)
    return JobState("completed" if words.startswith("COMPLETED") else "failed", words)


def _pbs_state(job_id: str) -> JobState:
    # PBS Professional shows finished jobs only with -x, and refuses that if it keeps no history.
    has_worked, answer = run_command(["qstat", "-x", "-f", job_id])
    if not has_worked:
        _, answer = run_command(["qstat", "-f", job_id])
    # Long lines are folded. To Torque, -x means XML.
    pattern = r"(?:^ *|<)(job_state|exit_status|comment)(?: = |>)([^<\n]*)"
    found = re.findall(pattern, answer.replace("\n\t", ""), re.IGNORECASE | re.MULTILINE)
    fields = {name.lower(): value.strip() for name, value in found}
    if "job_state" not in fields:
        is_gone = re.search("Unknown Job Id|has finished", answer, re.IGNORECASE)
        return JobState("forgotten", _FORGOTTEN) if is_gone else JobState("unknown", answer)
    words = "; ".join(f"{name} = {value}" for name, value in fields.items())
    if fields["job_state"] not in _PBS_ENDINGS:
        return JobState("alive", words)
    return JobState("completed" if fields.get("exit_status") == "0" else "failed", words)
