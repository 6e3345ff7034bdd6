"""Run a notebook's cells in IPython, in a fork of a process that has already imported the large libraries.

A Jupyter kernel would spend longer on those imports than most notebooks spend on their cells.
"""

import gc
import multiprocessing
import os
import sys

LIBRARIES = ["torch", "seaborn", "sympy", "scipy.stats", "IPython.core.interactiveshell", "matplotlib_inline"]
LIBRARIES += ["tsallis_vimpc"]


def _execute(folder, sources):
    import matplotlib.pyplot as plt
    from IPython.core.interactiveshell import InteractiveShell

    gc.freeze()  # or each collection would walk through all the libraries, and copy their pages
    os.chdir(folder)
    plt.switch_backend("agg")
    shell = InteractiveShell.instance(colors="nocolor")
    for source in sources:
        if not shell.run_cell(source, store_history=True).success:
            sys.exit(1)
        for number in plt.get_fignums():
            plt.figure(number).canvas.draw()
        plt.close("all")


def run_cells(folder, sources, timeout):
    """The exit status, which is 0 if every cell ran. A traceback goes to standard output."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(LIBRARIES)
    (process := context.Process(target=_execute, args=(folder, sources))).start()
    process.join(timeout)
    process.kill()
    return process.exitcode
