from concurrent.futures import ThreadPoolExecutor

from support import LOOPBACK, ROOT, run_python


def test_two_processes(tmp_path):
    def run(rank):
        return run_python(ROOT / "tests" / "distributed_worker.py", rank, tmp_path / "store", env=LOOPBACK, check=False)

    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(run, range(2)))
    assert [result.stdout.count("passed") for result in results] == [10, 10], "\n".join(
        result.stderr for result in results
    )
