"""gdb's commands for fescue's green threads, on a live process or a core. See `help fescue`."""

# The script shares its names with every other that gdb has loaded, so it keeps them in one function.
def _load_fescue() -> None:
    from typing import Iterator, NamedTuple, Optional

    import gdb
    import gdb.unwinder

    WORD: int = 8
    FIRST_MADE_UP_ID: int = 1 << 22
    STATES: list[str] = ["ready", "ready", "running", "parked"]

    def read(address: int, size: int) -> bytes:
        return bytes(gdb.selected_inferior().read_memory(address, size)) if size else b""

    def word(address: int) -> int:
        return int.from_bytes(read(address, WORD), "little")

    def quietly(command: str) -> str:
        return gdb.execute(command, to_string=True)

    class Layout(dict):
        """The table of addresses and offsets that the program holds."""

        def __init__(self) -> None:
            try:
                entry = int(quietly("info address FESCUE_LAYOUT").split("0x")[1].split()[0].rstrip("."), 16)
            except gdb.error:
                raise gdb.GdbError("this program has no fescue, or its symbols are stripped") from None
            while name := gdb.Value(word(entry)).cast(gdb.lookup_type("char").pointer()).string():
                self[name] = word(entry + WORD)
                entry += 2 * WORD
            self.thread_register: str = next(name[1:] for name in self if name[0] == "@")
            self["task thread pointer"] = self["@" + self.thread_register]

        def text(self, address: int) -> str:
            start, length = word(address), word(address + WORD)
            if word(self["sample"]) == len("fescue"):
                start, length = length, start
            return repr(read(start, min(length, 200)).decode(errors="replace"))

    class Thread(NamedTuple):
        number: int
        task: int
        state: str
        name: str

    def threads(layout: Layout) -> list[Thread]:
        """Oldest stack first."""
        tasks: list[int] = []
        stack = word(layout["newest stack"])
        while stack:
            tasks.append(word(stack + layout["stack task"]))
            stack = word(stack + layout["stack older"])
        found: list[Thread] = []
        for task in filter(None, reversed(tasks)):
            state, name = read(task + layout["task state"], 1)[0], word(task + layout["task name"])
            if state < len(STATES):
                found.append(Thread(len(found) + 1, task, STATES[state], layout.text(name) if name else ""))
        return found

    def describe(layout: Layout, thread: Thread) -> str:
        parts = [f"#{thread.number}", thread.name, thread.state]
        if thread_id := word(thread.task + layout["task id"]):
            parts.insert(2, f"(thread {thread_id} in dumps)")
        if thread.state == "parked":
            local = (word(thread.task + layout["task thread pointer"]) + word(layout["local offset"])) % 2**64
            reason = word(local + layout["local reason"])
            while reason and (outer := word(reason + layout["reason outer"])):
                reason = outer
            if reason:
                noun = layout.text(word(reason + layout["reason kind"]) + layout["kind noun"])[1:-1]
                target = word(reason + layout["reason object"])
                parts.append(f"in {noun} {target:#x}" if target else f"in {noun}")
        return " ".join(filter(None, parts))

    class FrameId(NamedTuple):
        sp: gdb.Value
        pc: gdb.Value

    class SavedRegisters(gdb.unwinder.Unwinder):
        """Shows a green thread's frames as the callers of an OS thread's first. A core's registers cannot be set."""

        def __init__(self) -> None:
            super().__init__("fescue")
            self.registers: dict[str, int] = {}
            self.innermost: Optional[tuple[int, int]] = None

        def __call__(self, frame: "gdb.PendingFrame") -> "Optional[gdb.UnwindInfo]":
            if not self.registers:
                return None
            sp, pc = frame.read_register("sp"), frame.read_register("pc")
            if (int(sp), int(pc)) != self.innermost:
                return None
            # gdb stops at a caller whose stack lies below its callee's.
            info = frame.create_unwind_info(FrameId(gdb.Value(WORD).cast(sp.type), pc))
            for name, value in self.registers.items():
                info.add_saved_register(name, gdb.Value(value).cast(frame.read_register(name).type))
            return info

        def show(self, registers: dict[str, int]) -> None:
            self.registers = {}
            gdb.invalidate_cached_frames()
            if registers:
                frame = gdb.newest_frame()
                self.innermost = (int(frame.read_register("sp")), frame.pc())
                self.registers = registers
                gdb.invalidate_cached_frames()

    saved = SavedRegisters()

    def select(layout: Layout, thread: Thread) -> bool:
        """Selects the thread's innermost frame. False if it has none."""
        saved.show({})
        pointer = word(thread.task + layout["task thread pointer"])
        if thread.state == "running":
            for os_thread in gdb.selected_inferior().threads():
                # In a core, gdb also lists the made-up ids of green threads, which have no registers.
                if os_thread.ptid[1] < FIRST_MADE_UP_ID:
                    os_thread.switch()
                    if int(gdb.newest_frame().read_register(layout.thread_register)) == pointer:
                        gdb.newest_frame().select()
                        return True
        if not pointer or thread.state == "running":
            return False
        saved.show({name[1:]: word(thread.task + at) for name, at in layout.items() if name[0] == "$"})
        frame = gdb.newest_frame()
        while frame and frame.pc() != next(iter(saved.registers.values())):
            frame = frame.older()
        if frame:
            frame.select()
        return frame is not None

    def frames() -> Iterator[str]:
        frame: Optional[gdb.Frame] = gdb.selected_frame()
        while frame:
            line = frame.find_sal()
            place = f" at {line.symtab.filename}:{line.line}" if line.symtab else ""
            yield f"    {frame.name() or hex(frame.pc())}{place}"
            frame = frame.older()

    def chosen(layout: Layout, which: str) -> list[Thread]:
        found = [one for one in threads(layout) if which in ("", "all", str(one.number), one.name[1:-1])]
        if not found and which not in ("", "all"):
            raise gdb.GdbError(f"no green thread has the number or name {which}; see `fescue threads`")
        return found

    class Fescue(gdb.Command):
        """Look at green threads."""

    class Threads(gdb.Command):
        """List the green threads, each with its number, name, state and wait."""

        def invoke(self, argument: str, from_tty: bool) -> None:
            layout = Layout()
            for thread in chosen(layout, argument):
                print(describe(layout, thread))

    class Backtrace(gdb.Command):
        """Print the frames of a green thread: fescue bt [NUMBER | NAME | all]"""

        def invoke(self, argument: str, from_tty: bool) -> None:
            layout, before = Layout(), gdb.selected_thread()
            try:
                for thread in chosen(layout, argument):
                    print(describe(layout, thread))
                    print("\n".join(frames()) if select(layout, thread) else "    has not begun, or is in a switch")
            finally:
                saved.show({})
                before.switch()

    class Select(gdb.Command):
        """Have `bt`, `up` and `info locals` show a green thread: fescue thread [NUMBER | NAME]
        That lasts until the program goes on, or the command is given with no argument."""

        def invoke(self, argument: str, from_tty: bool) -> None:
            layout = Layout()
            if not argument:
                saved.show({})
            elif not select(layout, chosen(layout, argument)[0]):
                raise gdb.GdbError("that thread has not begun, or is in a switch")

    gdb.unwinder.register_unwinder(None, saved, replace=True)
    gdb.events.cont.connect(lambda _: saved.show({}) if saved.registers else None)
    Fescue("fescue", gdb.COMMAND_STACK, prefix=True)
    Threads("fescue threads", gdb.COMMAND_STACK)
    Backtrace("fescue bt", gdb.COMMAND_STACK)
    Select("fescue thread", gdb.COMMAND_STACK)


_load_fescue()
