"""The `[model]` section of a model that is a program."""

from pathlib import Path, PurePath
from typing import Literal, Self

from msgspec.structs import replace

from letkf_mpi.cf.time import Duration
from letkf_mpi.settings import Natural, Settings

Command = tuple[str, ...]
Commands = tuple[str | Command, ...]
"""A list of commands, or the words of one."""

HOOKS = "before", "after", "after_analysis"


class External(Settings, frozen=True):
    """A program that starts from NetCDF files and writes others like them."""

    name: Literal["external"]
    """The model is a program. For any other name, the other keys are its class's arguments."""
    command: Command
    """The program and its arguments, run with no shell. Placeholders such as {input}, {output},
    {seconds} and {start:%Y%m%d} are filled in. `./name` is found in the template, or else beside
    the config."""
    launcher: str | None = None
    """What starts an MPI program, such as "mpirun -n 4". Omitted: nothing; but `letkf submit` puts
    an `srun` here if slurm.members.tasks is above 1."""
    calls: Literal["slot", "window"] = "slot"
    """Call it once a slot; or once a window, to write every slot into one file."""
    timeout: Duration | None = None
    """How long one call may take. Omitted: no limit."""
    retries: Natural = 0
    """How many more times a failed call is tried."""
    template: Path | None = None
    """A run folder, laid out afresh for each call. Files named *.j2 are rendered, and those of
    1 MiB or more are linked."""
    copy: tuple[str, ...] = ()
    """Patterns of the template's large files that the model changes, which are then copied."""
    omit: tuple[str, ...] = ()
    """Patterns of the template's files to leave out, such as the output of an earlier run."""
    input: str | tuple[str, ...] | None = None
    """Where the model reads its state: a name for each of a member's files, or a folder such as
    "INPUT/", in which they keep their own names. Omitted: where {input} says."""
    output: str | tuple[str, ...] | None = None
    """Where it writes the next state: names, globs or a folder. Omitted: where {output} says."""
    stdin: str | None = None
    """A file for the program's standard input, in the template or else beside the config."""
    time_step: Duration | None = None
    """The model's time step, from which {steps} is worked out."""
    first_step: Natural | None = None
    """The model's own number of the step at which the first members are, from which {start_step}
    and {end_step} count. Omitted: as they record it, or their time, if it has no epoch, over
    `time_step`."""
    carry: tuple[str, ...] | dict[str, str] = ()
    """Other files that each forecast leaves for the member's next: names or globs, or a table from
    those to where the next forecast wants them."""
    increment: str | None = None
    """Where the model reads the increment, for `cycle.incremental`. Omitted: where {increment}
    says."""
    boundary: str | None = None
    """Where a regional model reads its lateral boundary file, which is brought into line with the
    input after the `before` commands; "" for none. Omitted: as the model's profile names it, if
    there is such a file."""
    before: Commands = ()
    """Commands that run in the folder before each call, outside the launcher."""
    after: Commands = ()
    """Likewise after each call, before its output is read."""
    after_analysis: Commands = ()
    """Commands that run after each analysis: once for each member if they name {analysis} or
    {member}, and otherwise once."""

    def __post_init__(self) -> None:
        if not self.command:
            raise ValueError("`command` must name a program")
        if not (self.output or self.template or self.mentions("output")):
            raise ValueError(
                '`command` must pass {output}: ["./step", "{input}", "{output}"]; '
                "or say in `output` where the model writes"
            )
        if (self.copy or self.omit) and not self.template:
            raise ValueError("`copy` and `omit` apply only beside `template`")
        for key in HOOKS:
            entries = getattr(self, key)
            if () in entries or len({type(entry) for entry in entries}) > 1:
                raise ValueError(f'`{key}` must be a list of commands: [["./prepare", "now"]]')
        for key, names in self.places().items():
            for name in names:
                if not name or PurePath(name).is_absolute() or ".." in PurePath(name).parts:
                    raise ValueError(
                        f"`{key}` must lie inside the forecast's folder, or members would share "
                        f"it; {name!r} does not"
                    )

    def commands(self, hook: str) -> list[Command]:
        entries = getattr(self, hook)
        return [entries] if entries and isinstance(entries[0], str) else list(entries)

    @property
    def carried(self) -> dict[str, str | None]:
        """From where a forecast leaves each, to where the next wants it; None for the same."""
        return dict(self.carry) if isinstance(self.carry, dict) else dict.fromkeys(self.carry)

    def places(self) -> dict[str, list[str]]:
        """By key, the names in the forecast's folder that letkf writes or reads."""
        places = {key: getattr(self, key) for key in ("input", "output", "increment")}
        places["boundary"] = self.boundary or None
        places["carry"] = (*self.carried, *filter(None, self.carried.values()))
        return {
            key: [names] if isinstance(names, str) else list(names or ())
            for key, names in places.items()
        }

    def words(self) -> list[str]:
        """Of the commands that make up one call."""
        commands = *self.commands("before"), self.command, *self.commands("after")
        return [word for command in commands for word in command]

    def mentions(self, placeholder: str) -> bool:
        return any(f"{{{placeholder}}}" in word for word in self.words())

    def located(self, folder: Path) -> Self:
        """With absolute paths for what lies in the config's `folder`, and not in the template."""

        def in_template(name: str) -> bool:
            template = self.template
            return bool(template and any((template / f"{name}{j2}").exists() for j2 in ("", ".j2")))

        def beside(name: str) -> str:
            there = len(name) < 256 and not in_template(name) and (folder / name).exists()
            return str(folder / name) if there else name

        def locate(command: Command) -> Command:
            program, *words = command
            if "/" in program and not in_template(program):
                program = str(folder / program)
            return program, *(beside(w) if w.startswith(("./", "../")) else w for w in words)

        hooks = {hook: tuple(map(locate, self.commands(hook))) for hook in HOOKS}
        stdin = self.stdin and beside(self.stdin)
        return replace(self, command=locate(self.command), stdin=stdin, **hooks)
