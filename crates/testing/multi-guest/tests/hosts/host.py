"""Usage: host.py LIBRARY STEP...; the step `fork` runs the rest in a child."""

import ctypes
import os
import sys
import threading

threading.Thread(target=threading.Event().wait, daemon=True).start()
guest = ctypes.CDLL(sys.argv[1])
for step in sys.argv[2:]:
    if step != "fork":
        guest.guest_run(step.encode())
    elif child := os.fork():
        sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
