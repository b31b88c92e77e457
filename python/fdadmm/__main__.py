"""Where the command starts, before its slow imports."""

import signal
import sys


def main() -> None:
    # A server that is told to reload while it starts is about to read its files anyway.
    if sys.argv[1:3] == ["party", "serve"] and hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    from fdadmm import _cli

    _cli.main()


if __name__ == "__main__":
    main()
