"""Seconds from starting `komo plan` to its first result, with kernels cached, and its peak memory over the file."""

import argparse
import os
import subprocess
import time

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems")
    command = ["komo", "plan", parser.parse_args().problems]
    subprocess.run(["komo", "demo"], capture_output=True, check=True)
    began = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    if not process.stdout.readline():
        raise SystemExit(f"{' '.join(command)} gave no result")
    first = time.perf_counter() - began
    process.stdout.read()
    print(f"first result after {first:.2f} s; peak memory {os.wait4(process.pid, 0)[2].ru_maxrss / 1024:.0f} MB")
