"""Test several candidate solutions in parallel, each in a fresh sandbox from one snapshot.

    python examples/parallel_evaluation.py

The setup runs once. Every candidate starts from the same files, and cannot affect the others.
"""

import asyncio

from sandlot import AsyncClient, AsyncSandbox, Snapshot

CONCURRENCY = 3  # the default quota allows a tenant three ephemeral sandboxes

TESTS = """
import unittest
from solution import median

class MedianTest(unittest.TestCase):
    def test_odd_length(self):
        self.assertEqual(median([3, 1, 2]), 2)

    def test_even_length(self):
        self.assertEqual(median([4, 1, 3, 2]), 2.5)
"""

# In a real evaluation, a model writes these.
CANDIDATES = {
    "standard library": "from statistics import median",
    "middle item": "def median(xs): return sorted(xs)[len(xs) // 2]",
    "deletes the tests": "import os; os.remove('test_solution.py')",
    "two middle items": "def median(xs): s = sorted(xs); return (s[len(s) // 2] + s[~(len(s) // 2)]) / 2",
}


async def prepare(client: AsyncClient) -> Snapshot:
    """Do the slow, shared work here: clone a repository, install its dependencies, and so on."""
    async with AsyncSandbox.create(client=client) as sandbox:
        await sandbox.files.write("test_solution.py", TESTS)
        return await sandbox.snapshot()


async def evaluate(client: AsyncClient, snapshot: Snapshot, code: str, slots: asyncio.Semaphore) -> bool:
    async with (
        slots,
        AsyncSandbox.create(client=client, snapshot=snapshot.id, network={"default": "deny"}) as sandbox,
    ):
        await sandbox.files.write("solution.py", code)
        result = await sandbox.run("python3 -m unittest test_solution", timeout=60)
        return result.exit_code == 0


async def main() -> None:
    slots = asyncio.Semaphore(CONCURRENCY)
    async with AsyncClient() as client:
        snapshot = await prepare(client)
        try:
            async with asyncio.TaskGroup() as group:
                trials = {
                    name: group.create_task(evaluate(client, snapshot, code, slots))
                    for name, code in CANDIDATES.items()
                }
        finally:
            await client.snapshots.delete(snapshot.id)
    for name, trial in trials.items():
        print("PASS" if trial.result() else "FAIL", name)


if __name__ == "__main__":
    asyncio.run(main())
