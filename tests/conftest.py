import pytest
from hypothesis import settings

from pyfracvar._core import machine

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(params=machine.instruction_sets())
def instruction_set(request):
    """Runs the test once on every vector path that this processor has."""
    before = machine.instruction_set()
    machine.set_instruction_set(request.param)
    yield request.param
    machine.set_instruction_set(before)
