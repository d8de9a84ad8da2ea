"""The cluster file: which batch system to use, and what each job asks for."""

import datetime
import os
import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from mcstudy.common.errors import InputError, suggest
from mcstudy.common.text import read_toml

SYSTEMS = ("slurm", "pbs", "sge", "lsf")
MOST_WORKERS = 20_000

_LEAST_BYTES_PER_CORE = 100e6
_ALSO_KNOWN_AS = {
    "cpus": "cores",
    "nodes": "jobs",
    "partition": "queue",
    "project": "account",
    "scheduler": "system",
    "time": "walltime",
}


def _one_line(text: str) -> str:
    if not text.isprintable():
        raise ValueError("it must be one line of printable text")
    return text


def _word(text: str) -> str:
    # Each batch system quotes its directives differently, so these values must need no quotes.
    if not re.fullmatch(r"[\w./~][\w./@:,+=-]*", text):
        raise ValueError("it may hold only letters, digits and . / @ : , + = _ -")
    return text


def _directive(text: str) -> str:
    """Take a line as it is pasted from a script. With its mark twice, it would be a comment."""
    option = re.sub(r"^\s*#(SBATCH|PBS|BSUB|\$)\s*", "", text)
    if option.lstrip().startswith("#"):
        raise ValueError("the batch system would take it for a comment. Give only the option")
    return option


def _home_known(path: str) -> str:
    if os.path.expanduser(path).startswith("~"):
        raise ValueError("there is no such home folder")
    return path


Line = Annotated[str, AfterValidator(_one_line)]
Word = Annotated[str, AfterValidator(_word)]


class ClusterFile(BaseModel):
    """A checked cluster file. docs/clusters.md explains the keys."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)

    system: Literal["slurm", "pbs", "sge", "lsf"]
    jobs: int = Field(1, ge=1)
    cores: int = Field(1, ge=1)
    threads: int = Field(1, ge=1)
    memory: str | None = None
    walltime: datetime.timedelta = datetime.timedelta(hours=1)
    queue: Word | None = None
    account: Word | None = None
    directives: list[Annotated[Line, AfterValidator(_directive)]] = []
    setup: list[str] = []
    python: Line | None = None
    folder: Annotated[Word, AfterValidator(_home_known)] = "mcstudy-jobs"
    interface: Word | None = None
    host: Word | None = None
    port: int = Field(0, ge=0, le=65535)
    tls: bool = True

    @property
    def workers(self) -> int:
        """Those of one job."""
        return self.cores // self.threads

    @property
    def memory_bytes(self) -> int:
        return _bytes(self.memory) if self.memory else self.cores * 2**30

    @property
    def memory_per_unit(self) -> str | None:
        """The directive, if any, that asks Slurm for memory by the core or by the GPU."""
        found = re.search(r"(?<!\S)--mem-per-\w+", " ".join(self.directives))
        return found[0] if found else None

    @field_validator("system", mode="before")
    @classmethod
    def _known_system(cls, value: Any) -> str:
        name = str(value).strip().lower()
        if name not in SYSTEMS:
            raise ValueError(f"no such batch system is known. {suggest(name, SYSTEMS)}")
        return name

    @field_validator("walltime", mode="before")
    @classmethod
    def _duration(cls, value: Any) -> datetime.timedelta:
        # Shorter forms are refused: Slurm reads 01:30 as 90 seconds, and LSF as 90 minutes.
        match = re.fullmatch(r"(?:(\d{1,3})-)?(\d{1,4}):([0-5]\d):([0-5]\d)", str(value).strip())
        if match is None:
            raise ValueError('write it as "HH:MM:SS" or "DAYS-HH:MM:SS"')
        days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
        duration = datetime.timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)
        if duration < datetime.timedelta(minutes=1):
            raise ValueError("it must be at least a minute")
        return duration

    @field_validator("memory", mode="before")
    @classmethod
    def _size(cls, value: Any) -> Any:
        _bytes(str(value))
        return value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.jobs * self.cores > MOST_WORKERS:
            raise ValueError(f"jobs × cores is over the limit of {MOST_WORKERS} workers")
        if self.cores % self.threads:
            raise ValueError(
                f'"cores" is for a whole job, and must be a multiple of its {self.threads} threads '
                "for each worker"
            )
        if self.memory_bytes < self.cores * _LEAST_BYTES_PER_CORE:
            raise ValueError(
                '"memory" is for a whole job, and must be at least 100MB for each core'
            )
        if self.memory and self.memory_per_unit:
            raise ValueError(f'"memory" and {self.memory_per_unit} both ask for memory. Keep one')
        if self.host and self.interface:
            raise ValueError('"host" and "interface" both say where to listen. Keep one')
        if self.system == "sge":
            self._check_grid_engine()
        return self

    def _check_grid_engine(self) -> None:
        """Each Grid Engine site has names of its own for cores and memory."""
        if self.memory:
            raise ValueError('for SGE, ask for memory in "directives", such as "-l h_vmem=2G"')
        if self.cores > 1 and not any("-pe" in line.split() for line in self.directives):
            raise ValueError(
                f'SGE needs a parallel environment in "directives", such as "-pe smp {self.cores}"'
            )


def read_description(path: str | os.PathLike[str], threads: int | None = None) -> ClusterFile:
    """Read a cluster file, or raise an InputError that names its first fault.

    ``threads`` replaces the file's.
    """
    try:
        return ClusterFile.model_validate(
            read_toml(path) | ({"threads": int(threads)} if threads else {})
        )
    except ValidationError as error:
        # A misspelt key also makes the real one missing, and the misspelling is the cause.
        first = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError(f"{path}: {_explain(first)}") from None


def _explain(fault: Any) -> str:
    key = str(fault["loc"][0]) if fault["loc"] else ""
    if fault["type"] == "extra_forbidden":
        meant = _ALSO_KNOWN_AS.get(key.lower(), key)
        return f'a cluster file has no "{key}". {suggest(meant, ClusterFile.model_fields)}'
    if fault["type"] == "missing":
        return f'"{key}" is missing. Choose from: {", ".join(SYSTEMS)}.'
    reason = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    sentence = f"{key} = {fault['input']!r}: {reason}" if key else reason
    return sentence if sentence.endswith((".", "?")) else f"{sentence}."


def _bytes(size: str) -> int:
    """Read a size as batch systems do, with 1 GB = 1024 MB."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([MGT])(?:I?B)?", size.strip().upper())
    if match is None:
        raise ValueError('write it with a unit, such as "16GB"')
    return int(float(match[1]) * 1024 ** (2 + "MGT".index(match[2])))
