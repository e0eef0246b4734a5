"""A decoder that dies, in a module that a helper process can import without torch."""

import os
import signal

from hazetorch.formats.decode import read_picture


def dies_on_one(path, *rest):
    if path.name == "002.png":
        os.kill(os.getpid(), signal.SIGKILL)
    return read_picture(path, *rest)
