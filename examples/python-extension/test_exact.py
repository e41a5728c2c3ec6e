"""The module, as its users meet it."""

import multiprocessing
import os
import resource
import signal
import subprocess
import sys
import threading
import unittest
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import exact
import on_dask

SLOW = ("3", 3 * 10**8)


def python(code: str) -> subprocess.Popen[str]:
    """It leads a process group, as a shell's job does."""
    command = [sys.executable, "-c", f"import exact\n{code}"]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True)


def crash_then_square(text: str) -> str:
    try:
        return exact.power("1/0", 1)
    except exact.Crashed:
        return exact.power(text, 2)


class Calls(unittest.TestCase):
    def test_results_are_those_of_python(self) -> None:
        for text, exponent in [("2/3", 10), ("-6/4", 3), ("7", 0), ("123456789/2", 300)]:
            self.assertEqual(exact.power(text, exponent), str(Fraction(text) ** exponent))

    def test_an_input_that_gmp_refuses_is_a_value_error(self) -> None:
        with self.assertRaisesRegex(ValueError, '"two" is not a fraction'):
            exact.power("two", 2)

    def test_a_crash_or_a_hang_is_an_exception_with_the_native_backtrace(self) -> None:
        for arguments, words in [
            (("1/0", 1), "killed by SIGFPE.*__gmpq_canonicalize.*exact::gmp::power"),
            (("3", 2**40), "killed by SIGABRT.*__gmpz_.*exact::gmp::power"),
            (SLOW, "timed out.*__gmp"),
        ]:
            with self.subTest(arguments), self.assertRaisesRegex(exact.Crashed, f"(?s){words}"):
                exact.power(*arguments)
            self.assertEqual(exact.power("2", 3), "8")

    def test_in_place_the_same_input_ends_the_interpreter(self) -> None:
        with python("exact.power_in_place('1/0', 1)") as child:
            self.assertEqual(child.wait(), -signal.SIGFPE)

    def test_other_threads_run_during_a_wait(self) -> None:
        done, turns = threading.Event(), 0
        with ThreadPoolExecutor() as threads:
            threads.submit(exact.power, *SLOW).add_done_callback(lambda _: done.set())
            while not done.wait(0.001):
                turns += 1
        # With the GIL held there would be one at most.
        self.assertGreater(turns, 10)

    def test_ctrl_c_interrupts_a_wait(self) -> None:
        code = f"""
import os, signal, threading, time
# A script's background job starts with it ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)
exact.power("2", 1)
def press():
    time.sleep(0.2)
    os.killpg(0, signal.SIGINT)
try:
    threading.Thread(target=press).start()
    exact.power{SLOW}
except KeyboardInterrupt as interrupt:
    print(interrupt.__context__, exact.power("2", 3))
"""
        with python(code) as child:
            # Had the call run to its time-out, that would be the interrupt's context.
            self.assertEqual(child.communicate()[0], "None 8\n")

    def test_it_works_after_a_fork(self) -> None:
        self.assertEqual(exact.power("2", 2), "4")
        child = os.fork()
        if child == 0:
            try:
                os._exit(int(crash_then_square("7")))
            finally:
                os._exit(1)
        self.assertEqual(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), 49)
        self.assertEqual(crash_then_square("3"), "9")

    def test_it_works_under_multiprocessing(self) -> None:
        self.assertEqual(exact.power("2", 2), "4")
        for method in multiprocessing.get_all_start_methods():
            with self.subTest(method), multiprocessing.get_context(method).Pool(2) as pool:
                self.assertEqual(pool.map(crash_then_square, "123"), ["1", "4", "9"])
                with self.assertRaisesRegex(exact.Crashed, "SIGFPE"):
                    pool.apply(exact.power, ("1/0", 1))


class Dask(unittest.TestCase):
    def test_each_poisoned_input_costs_one_error(self) -> None:
        poisons = on_dask.CRASHES + on_dask.HANGS
        report = on_dask.run(exact.power, poisons)
        expected = on_dask.Report(
            right=on_dask.INPUTS - len(poisons), errors={"Crashed": len(poisons)}
        )
        self.assertEqual(report, expected)


if __name__ == "__main__":
    # Where Linux pipes its core dumps to a program, it ignores any limit but 1.
    most = resource.getrlimit(resource.RLIMIT_CORE)[1]
    resource.setrlimit(resource.RLIMIT_CORE, (1 if most else 0, most))
    unittest.main()
