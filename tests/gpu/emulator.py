"""Runs the PTX that Triton compiles, on the CPU. An array has a register's value in each thread of a program.

It raises on a read or write outside a tensor, on one that is misaligned, and on a race: two programs, or two warps with
no barrier between them, that touch one byte while either changes it. It follows NVIDIA's PTX manual for the
instructions that the kernels use up to sm_86, and refuses any other. No GPU has checked it.
"""

import itertools
import re
from functools import cache

import numpy as np
import torch

WARP = 32
# Each tensor gets addresses this far from any other's, so that no overrun lands in one, and 32 bits are never enough.
SPACING = 2**44
_KINDS = {"b": "u", "u": "u", "s": "i", "f": "f", "bf": "u", "tf": "f"}


class Fault(Exception):
    pass


class OutOfBounds(Fault):
    pass


class Race(Fault):
    pass


@cache
def dtype_of(name):
    if name == "pred":
        return np.dtype(bool)
    kind, bits = re.fullmatch(r"([a-z]+)(\d+)", name).groups()
    return np.dtype(f"{_KINDS[kind]}{int(bits) // 8}")


class Region:
    """Bytes, and for each its last reads and its last write: when they were, and a bit for each warp that made one.

    Time counts barriers and programs, so an access from before a program began is another program's.
    """

    def __init__(self, name, contents):
        self.name, self.contents = name, contents
        self.read_at, self.written_at, self.first_read = (np.full(len(contents), -1, np.int32) for _ in range(3))
        self.readers, self.writers = (np.zeros(len(contents), np.uint16) for _ in range(2))

    def _bytes(self, offsets, size):
        if offsets.min() < 0 or offsets.max() + size > len(self.contents):
            raise OutOfBounds(
                f"bytes {offsets.min()} to {offsets.max() + size} of {self.name}, which has {len(self.contents)}"
            )
        return offsets[:, None] + np.arange(size)

    def _note(self, times, warps, places, program, active):
        warps[places[times[places] != program.now]] = 0
        times[places] = program.now
        bits = program.warp_bits[active]
        for bit in np.unique(bits):
            warps[places[bits == bit]] |= bit

    def _unordered(self, times, warps, places, program, active):
        """Whether another warp has made such an access since the last barrier."""
        return (times[places] == program.now) & (warps[places] & ~program.warp_bits[active, None] > 0)

    def read(self, offsets, size, program, active):
        places = self._bytes(offsets, size)
        written = self.written_at[places]
        is_others = (written == program.now) & (self.writers[places] & program.warp_bits[active, None] == 0)
        if (is_others | ((written >= 0) & (written < program.began))).any():
            raise Race(f"a read of {self.name} may come before or after its write")
        self._note(self.read_at, self.readers, places, program, active)
        self.first_read[places[self.first_read[places] < 0]] = program.now
        return self.contents[places]

    def write(self, offsets, values, program, active):
        places = self._bytes(offsets, values.shape[1])
        is_unordered = self._unordered(self.read_at, self.readers, places, program, active)
        is_unordered |= self._unordered(self.written_at, self.writers, places, program, active)
        for times in self.first_read[places], self.written_at[places]:
            is_unordered |= (times >= 0) & (times < program.began)
        is_racing = (is_unordered & (self.contents[places] != values)).any()
        self.contents[places] = values
        if is_racing or (self.contents[places] != values).any():
            raise Race(f"a write to {self.name} may come before or after another access")
        self._note(self.written_at, self.writers, places, program, active)


@cache
def parsed(ptx):
    """The parameters' names, the instructions as (guard, opcode's parts, operands), and the labels' places."""
    head, body = re.sub(r"//.*|^\s*\.loc\b.*", "", ptx, flags=re.M).partition(".entry")[2].split("{", 1)
    instructions, labels = [], {}
    for statement in re.findall(r"[^;]+;", body.partition(".section")[0].replace("\n", " ")):
        statement = statement.strip().lstrip("{} \t")
        while found := re.match(r"([$\w]+):\s*[{} \t]*", statement):
            labels[found[1]], statement = len(instructions), statement[found.end() :]
        if statement.strip("; \t") and not statement.startswith("."):
            guard, opcode, rest = re.fullmatch(r"(?:@(\S+)\s+)?([\w.:]+)\s*(.*?)\s*;", statement).groups()
            operands = [each.replace(" ", "") for each in re.findall(r"\{.*?\}|\[.*?\]|[^,\s]+", rest)]
            instructions.append(
                (guard, opcode.split("."), [each[1:-1].split(",") if each[0] == "{" else each for each in operands])
            )
    return re.findall(r"\w+_param_\d+", head), instructions, labels


def _is_ordered(a, b):
    return (a == a) & (b == b)


def _truncated_quotient(a, b):
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


_TESTS = {"eq": np.equal, "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
_TESTS |= {"ne": lambda a, b: (a != b) & _is_ordered(a, b), "num": _is_ordered, "nan": lambda a, b: ~_is_ordered(a, b)}
_PLAIN = {"add": np.add, "sub": np.subtract, "neg": np.negative, "abs": np.abs, "min": np.fmin, "max": np.fmax}
_PLAIN |= {"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert, "rem": np.fmod}
_PLAIN |= {"div": _truncated_quotient, "ex2": np.exp2, "lg2": np.log2, "sqrt": np.sqrt, "rcp": np.reciprocal}
_PLAIN |= {"popc": lambda a: np.bitwise_count(a).astype(np.uint32)}
_ROUNDINGS = {"rzi": np.trunc, "rni": np.rint, "rmi": np.floor, "rpi": np.ceil}


class Program:
    """One block of threads. The method `op_x` does the instructions whose opcode begins with x."""

    def __init__(self, threads, place, grid, parameters, regions, shared_bytes, now):
        self.threads, self.parameters, self.regions, self.began, self.now = threads, parameters, regions, now, now
        self.shared = Region("shared memory", np.full(shared_bytes, 255, np.uint8))
        self.thread = np.arange(threads)
        self.lane, self.first_of_warp = self.thread % WARP, self.thread // WARP * WARP
        self.warp_bits = (1 << self.thread // WARP).astype(np.uint16)
        self.registers = {"%tid.x": self.thread.astype(np.uint32), "global_smem": np.zeros(threads, np.uint32)}
        for axis, index, size in zip("xyz", place, grid, strict=True):
            self.registers |= {
                f"%{name}.{axis}": np.full(threads, each, np.uint32)
                for name, each in (("ctaid", index), ("nctaid", size))
            }

    def run(self, instructions, labels):
        place = 0
        while True:
            guard, opcode, operands = instructions[place]
            place, self.active = place + 1, guard and self.value(guard, "pred")
            if self.active is not None and not self.active.any():
                continue
            if opcode[0] in ("bra", "ret"):
                if self.active is not None and not self.active.all():
                    raise Fault("the threads of a program took different branches")
                if opcode[0] == "ret":
                    return
                place = labels[operands[0]]
            elif opcode[0] in _PLAIN:
                self.set(operands[0], _PLAIN[opcode[0]](*(self.value(each, opcode[-1]) for each in operands[1:])))
            else:
                getattr(self, f"op_{opcode[0]}")(opcode, *operands)

    def value(self, operand, kind):
        dtype = dtype_of(kind)
        if (held := self.registers.get(operand)) is not None:
            return held.view(dtype) if held.itemsize == dtype.itemsize else held.astype(dtype)
        if operand in self.parameters:  # its address
            return np.full(self.threads, [*self.parameters].index(operand), dtype)
        if operand[0] == "!":
            return ~self.value(operand[1:], kind)
        if operand[0] == "%":  # never written: the compiler's way to say that any value will do
            return np.zeros(self.threads, dtype)
        bits = int(operand[2:], 16) if operand[:2] in ("0f", "0d") else int(operand.rstrip("U"), 0)
        if kind == "pred":
            return np.full(self.threads, bits != 0)
        return np.full(self.threads, bits % 256**dtype.itemsize, f"u{dtype.itemsize}").view(dtype)

    def set(self, register, values):
        if self.active is not None and register in self.registers:
            old = self.registers[register]
            values = np.where(self.active, values, old.view(values.dtype) if old.itemsize == values.itemsize else 0)
        self.registers[register] = np.ascontiguousarray(values)

    def _located(self, opcode, operand, size, threads):
        """The region and the offsets that these threads address."""
        base, _, shift = operand[1:-1].partition("+")
        is_shared = any(part.startswith("shared") for part in opcode)
        addresses = self.value(base, "s32" if is_shared else "s64")[threads].astype(np.int64) + int(shift or 0)
        if (addresses % size).any():
            raise Fault(f"an access of {size} bytes is misaligned")
        if is_shared:
            return self.shared, addresses
        if (found := self.regions.get(number := (int(addresses[0]) + SPACING // 2) // SPACING)) is None:
            raise OutOfBounds(f"address {addresses[0]:#x} is in no tensor")
        return found[0], addresses - number * SPACING - found[1]

    def _acting(self):
        return self.thread if self.active is None else np.flatnonzero(self.active)

    def op_ld(self, opcode, targets, address):
        dtype, targets, acting = (
            dtype_of(opcode[-1]),
            [targets] if isinstance(targets, str) else targets,
            self._acting(),
        )
        found = np.zeros((self.threads, len(targets)), dtype)
        if opcode[1].startswith("param"):
            found[:] = np.frombuffer([*self.parameters.values()][self.value(address[1:-1], "u64")[0]], dtype, 1)
        else:
            region, offsets = self._located(opcode, address, size := dtype.itemsize * len(targets), acting)
            found[acting] = region.read(offsets, size, self, acting).view(dtype)
        for target, column in zip(targets, found.T, strict=True):
            self.set(target, self._widened(target, column))

    def _widened(self, register, values):
        """An integer fills its register, with its sign if it has one."""
        size = {"%rd": 8, "%rs": 2, "%r": 4}.get(register.rstrip("0123456789"), 0)
        return values.astype(f"{values.dtype.kind}{size}") if size > values.itemsize else values

    def op_st(self, opcode, address, sources):
        sources, acting = [sources] if isinstance(sources, str) else sources, self._acting()
        values = np.stack([self.value(each, opcode[-1])[acting] for each in sources], 1).view(np.uint8)
        region, offsets = self._located(opcode, address, values.shape[1], acting)
        region.write(offsets, values, self, acting)

    def op_ldmatrix(self, opcode, targets, address):
        """Eight lanes give the addresses of a matrix's rows. Each row's 16 bytes go to four lanes."""
        assert "trans" not in opcode
        for matrix, target in enumerate(targets):
            region, rows = self._located(opcode, address, 16, self.first_of_warp + 8 * matrix + self.lane // 4)
            self.set(target, region.read(rows + self.lane % 4 * 4, 4, self, self.thread).view(np.uint32)[:, 0])

    def op_mma(self, opcode, results, left, right, addends):
        assert opcode[3:] == ["m16n8k8", "row", "col", "f32", "tf32", "tf32", "f32"]

        def fragments(registers):  # (register, warp, group of four lanes, lane in it), without the bits that TF32 lacks
            bits = np.stack([self.value(each, "u32") for each in registers]) & np.uint32(0xFFFFE000)
            return bits.view(np.float32).astype(np.float64).reshape(len(registers), -1, 8, 4)

        a = fragments(left).reshape(2, 2, -1, 8, 4).transpose(2, 1, 3, 0, 4).reshape(-1, 16, 8)
        b = fragments(right).transpose(1, 0, 3, 2).reshape(-1, 8, 8)
        product = (a @ b).reshape(-1, 2, 8, 4, 2).transpose(1, 4, 0, 2, 3).reshape(4, -1)
        totals = [
            (part + self.value(each, "f32")).astype(np.float32) for part, each in zip(product, addends, strict=True)
        ]
        for target, total in zip(results, totals, strict=True):
            self.set(target, total)

    def op_bar(self, opcode, *_):
        self.now += opcode[1] != "warp"

    op_barrier = op_bar

    def op_shfl(self, opcode, target, source, amount, *_):
        amount = self.value(amount, "s32") % WARP
        lanes = {
            "bfly": self.lane ^ amount,
            "idx": amount,
            "up": np.where(self.lane < amount, self.lane, self.lane - amount),
        }
        self.set(target, self.value(source, "b32")[self.first_of_warp + lanes[opcode[2]]])

    def op_redux(self, opcode, target, source, mask):
        assert (self.value(mask, "s32") == -1).all()
        values = self.value(source, opcode[-1]).reshape(-1, WARP)
        self.set(target, _PLAIN[opcode[2]].reduce(values, 1, values.dtype).repeat(WARP))

    def op_mov(self, opcode, target, source):
        if isinstance(source, list):
            parts = [self.value(each, f"b{8 * dtype_of(opcode[-1]).itemsize // len(source)}") for each in source]
            self.set(target, np.stack(parts, 1).view(dtype_of(opcode[-1]))[:, 0])
        elif isinstance(target, list):
            whole = self.value(source, opcode[-1])
            for each, part in zip(
                target, whole.view(f"u{whole.itemsize // len(target)}").reshape(self.threads, -1).T, strict=True
            ):
                self.set(each, part)
        else:
            self.set(target, self.value(source, opcode[-1]))

    op_cvta = op_mov

    def op_cvt(self, opcode, target, source):
        values, wanted = self.value(source, opcode[-1]), opcode[-2]
        if opcode[-1] == "bf16":
            values = (values.astype(np.uint32) << 16).view(np.float32)
        if wanted == "tf32":  # to the nearest, and away from 0 on a tie
            values = ((values.view(np.uint32) + np.uint32(2**12)) >> 13 << 13).view(np.float32)
        values = _ROUNDINGS[opcode[1]](values) if opcode[1] in _ROUNDINGS else values
        assert wanted != "bf16"
        self.set(target, self._widened(target, values.astype(dtype_of(wanted))))

    def op_setp(self, opcode, target, left, right):
        a, b, name = self.value(left, opcode[-1]), self.value(right, opcode[-1]), opcode[1]
        self.set(
            target, _TESTS[name](a, b) if name in _TESTS else _TESTS[name.removesuffix("u")](a, b) | ~_is_ordered(a, b)
        )

    def op_selp(self, opcode, target, chosen, other, test):
        self.set(
            target, np.where(self.value(test, "pred"), self.value(chosen, opcode[-1]), self.value(other, opcode[-1]))
        )

    def op_mul(self, opcode, target, left, right, addend=None):
        a, b = self.value(left, opcode[-1]), self.value(right, opcode[-1])
        dtype, double = a.dtype, np.dtype(f"{a.dtype.kind}{min(2 * a.itemsize, 8)}")
        assert "hi" not in opcode or a.itemsize < 8
        found, dtype = (
            a.astype(double) * b >> 8 * a.itemsize if "hi" in opcode else a.astype(double) * b,
            double if "wide" in opcode else dtype,
        )
        found = found if addend is None else found + self.value(addend, f"{opcode[-1][0]}{8 * dtype.itemsize}")
        self.set(target, found.astype(dtype))

    op_mad = op_fma = op_mul

    def op_shl(self, opcode, target, source, amount):
        values = self.value(source, opcode[-1])
        shift = np.left_shift if opcode[0] == "shl" else np.right_shift
        self.set(target, shift(values, self.value(amount, "u32").astype(values.dtype)))

    op_shr = op_shl

    def op_bfe(self, opcode, target, source, start, length):
        values = self.value(source, opcode[-1])
        start, length = (self.value(each, "u32").astype(values.dtype) for each in (start, length))
        self.set(target, values << (8 * values.itemsize - start - length) >> (8 * values.itemsize - length))


def launch(compiled, grid, arguments):
    """Run a `compiled` kernel on host tensors. `arguments` has all but its constants, by name."""
    names, instructions, labels = parsed(compiled.asm["ptx"])
    regions, by_storage, values = {}, {}, []
    for name, argument in arguments.items():
        if isinstance(argument, torch.Tensor):
            size = argument.element_size()
            span = (
                1 + sum((count - 1) * stride for count, stride in zip(argument.shape, argument.stride(), strict=True))
            ) * size
            if (key := (argument.data_ptr(), span)) not in by_storage:
                contents = torch.empty(0, dtype=torch.uint8).set_(
                    argument.untyped_storage(), argument.storage_offset() * size, (span,)
                )
                by_storage[key] = len(regions) + 1
                regions[len(regions) + 1] = Region(name, contents.numpy()), argument.data_ptr() % 256
            values.append(np.int64(by_storage[key] * SPACING + argument.data_ptr() % 256))
        else:
            values.append(np.float32(argument) if isinstance(argument, float) else np.int64(argument))
    parameters = {name: value.tobytes() for name, value in itertools.zip_longest(names, values, fillvalue=np.int64(0))}
    grid, now = (*grid, 1, 1)[:3], 0
    with np.errstate(all="ignore"):
        for place in np.ndindex(*grid):
            program = Program(
                WARP * compiled.metadata.num_warps, place, grid, parameters, regions, compiled.metadata.shared, now
            )
            program.run(instructions, labels)
            now = program.now + 1
