"""The linear equations of the jets, the moments and the constants."""

from dataclasses import dataclass

import numpy as np
import sympy

from pyfracvar._arrays import Array
from pyfracvar.methods.indirect.jets import Chain
from pyfracvar.methods.indirect.statement import Statement


@dataclass(frozen=True, eq=False)
class StateSpace:
    """θY = motion · Y + steering · z, and the cost depends on the ports (readout · Y, z).

    The controls z are each function's top jet, and then the multipliers of the dynamics.
    """

    motion: Array
    steering: Array
    readout: Array
    ports: tuple[sympy.Symbol, ...]
    rows: dict[sympy.Symbol, int]  # of the jets and constants among the states
    blocks: dict[Chain, slice]  # the states of each function
    constants: slice
    is_multiplier: np.ndarray  # for each port

    @property
    def size(self) -> int:
        return len(self.motion)

    @property
    def outputs(self) -> int:
        return len(self.readout)


def state_space(statement: Statement) -> StateSpace:
    chains, memories = list(statement.chains.values()), statement.memories
    size = sum(len(chain.state_levels) for chain in chains) + len(statement.constants)
    size += sum(len(memory.rates) for memory in memories)
    controls = [*(chain.jet(chain.top) for chain in chains), *statement.densities.values()]
    motion, steering = np.zeros((size, size)), np.zeros((size, len(controls)))
    unit = np.eye(size)
    rows: dict[sympy.Symbol, int] = {}
    readout: dict[sympy.Symbol, Array] = {}
    blocks = {}

    row = 0
    for chain in chains:
        first, order = row, float(chain.order)
        for level in chain.state_levels:
            rows[chain.jet(level)] = row
            motion[row, row] = level - order
            if level + 1 < chain.top:
                motion[row, row + 1] = 1
            else:
                steering[row, chain.index] = 1
            row += 1
        for memory, symbol in memories.items():
            if memory.chain is chain:
                source = rows[chain.jet(memory.level)]
                modes = np.arange(row, row + len(memory.rates))
                motion[modes, modes] = memory.level - order - np.array(memory.rates)
                motion[modes, source] = memory.rates
                readout[symbol] = memory.gain * unit[source] + memory.weights @ unit[modes]
                row += len(modes)
        blocks[chain] = slice(first, row)
    rows |= {symbol: row + k for k, symbol in enumerate(statement.constants)}
    readout |= {symbol: unit[place] for symbol, place in rows.items()}

    ports = (*readout, *controls)
    multipliers = {*statement.densities.values(), *statement.numbers.values()}
    return StateSpace(
        motion,
        steering,
        np.reshape(list(readout.values()), (len(readout), size)),
        ports,
        rows,
        blocks,
        slice(row, size),
        np.array([port in multipliers for port in ports]),
    )
