"""The `fdadmm` command in a process that is forked from one which has imported scikit-learn, as that takes seconds."""

import multiprocessing
import os
import sys

from fdadmm.__main__ import main

_CONTEXT = multiprocessing.get_context("spawn" if sys.platform == "win32" else "forkserver")
if sys.platform != "win32":
    _CONTEXT.set_forkserver_preload(["sklearn.base", "sklearn.isotonic", "sklearn.model_selection"])


def _run(words, folder, output):
    os.chdir(folder)
    with open(output, "a") as file:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(file.fileno(), stream.fileno())
    sys.argv = ["fdadmm", *words]
    main()


class Command:
    """It has the methods of `subprocess.Popen` that the tests use."""

    def __init__(self, words, folder, output):
        output.write_text("")
        self._process = _CONTEXT.Process(target=_run, args=(words, folder, output))
        self._process.start()

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        return self.poll()

    def send_signal(self, signal):
        os.kill(self._process.pid, signal)

    def kill(self):
        if self.poll() is None:
            self._process.kill()
