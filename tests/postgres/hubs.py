"""Hub processes that end with the process that started them."""

import http.client
import json
import subprocess
import sys

from tests.helpers import DEADLINE

_COMMAND = """
import os, sys, threading
from anabranch.cli import main
threading.Thread(target=lambda: (os.read(0, 1), os._exit(1)), daemon=True).start()
main()
"""


class Hub:
    """`anabranch serve`. It keeps its port when it is started again."""

    def __init__(self, database, log, *options):
        self._arguments = [str(database), "--json", *options]
        self._log = log
        self.port = 0
        self.process = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        with open(self._log, "ab") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-c", _COMMAND, "serve", *self._arguments, f"--port={self.port}"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
            )
        line = self.process.stdout.readline()
        assert line, self._log.read_text()
        self.url = json.loads(line)["url"]
        self.port = int(self.url.rstrip("/").rpartition(":")[2])

    def kill(self):
        if self.process:
            with self.process:
                self.process.kill()

    def health(self):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=DEADLINE)
        try:
            connection.request("GET", "/healthz")
            return connection.getresponse().status
        finally:
            connection.close()
