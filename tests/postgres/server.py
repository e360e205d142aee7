"""A throwaway PostgreSQL server on loopback, which ends with the process that started it."""

import os
import secrets
import shutil
import socket
import subprocess
import tempfile
import time
from itertools import count
from pathlib import Path

_START_SECONDS = 60

# The server is this shell's child. A line on its input names the signal that stops the server.
# If the owner dies instead, the input ends, and the shell stops the server and clears up.
_KEEPER = """
trap '' INT TERM HUP
folder=$1; shift
"$@" </dev/null &
read -r signal
kill -s "${signal:-QUIT}" $!
wait
[ -n "$signal" ] || rm -rf "$folder"
"""


def find_binaries():
    """The folder of PostgreSQL's server programs, or `None`."""
    versions = sorted(
        Path("/usr/lib/postgresql").glob("*/bin"), key=lambda path: -float(path.parent.name)
    )
    found = shutil.which("initdb", path=os.pathsep.join([*map(str, versions), *os.get_exec_path()]))
    return found and Path(found).resolve().parent


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Server:
    def __init__(self, **settings):
        self.password = secrets.token_hex(12)
        self.port = free_port()
        self._binaries = find_binaries()
        self._folder = Path(tempfile.mkdtemp(prefix="anabranch-postgres-"))
        self._names = count()
        self._keeper = None
        self._settings = {"listen_addresses": "127.0.0.1", "unix_socket_directories": ""} | settings
        self._account = {"cwd": self._folder}
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root.
            import pwd

            nobody = pwd.getpwnam("nobody")
            self._account |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
            os.chown(self._folder, nobody.pw_uid, nobody.pw_gid)

    def __enter__(self):
        try:
            secret = self._folder / "password"
            secret.write_text(self.password)
            secret.chmod(0o644)
            options = ["--auth=scram-sha-256", f"--pwfile={secret}", "--username=owner"]
            options += ["--encoding=UTF8", "--locale=C", "--no-sync", "--pgdata=data"]
            done = subprocess.run(
                [self._binaries / "initdb", *options], capture_output=True, **self._account
            )
            assert done.returncode == 0, done.stderr.decode()
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.stop(crash=True)
        shutil.rmtree(self._folder)

    def url(self, database):
        return f"postgresql://owner:{self.password}@127.0.0.1:{self.port}/{database}"

    def start(self):
        import psycopg

        options = [f"--{name}={value}" for name, value in self._settings.items()]
        command = [self._binaries / "postgres", "-D", "data", f"--port={self.port}", *options]
        with open(self._folder / "log", "ab") as log:
            self._keeper = subprocess.Popen(
                ["sh", "-c", _KEEPER, "sh", self._folder, *command],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,
                **self._account,
            )
        deadline = time.monotonic() + _START_SECONDS
        while True:
            try:
                return sql(self.url("postgres"), "SELECT 1")
            except psycopg.OperationalError:
                assert time.monotonic() < deadline, self.log()
                time.sleep(0.02)

    def stop(self, *, crash=False):
        """With `crash` nothing is flushed, and the next start recovers from the write-ahead log."""
        if self._keeper:
            self._keeper.communicate(b"QUIT\n" if crash else b"INT\n", _START_SECONDS)
            self._keeper = None

    @property
    def pid(self):
        return int((self._folder / "data" / "postmaster.pid").read_text().split()[0])

    def log(self):
        return (self._folder / "log").read_text(errors="replace")

    def new_database(self, options=""):
        """The URL of an empty database."""
        name = f"db{next(self._names)}"
        sql(self.url("postgres"), f"CREATE DATABASE {name} {options}")
        return self.url(name)

    def drop_database(self, url):
        sql(self.url("postgres"), f"DROP DATABASE {url.rpartition('/')[2]} (FORCE)")


def connect(url):
    import psycopg  # Without it the tests are still collected, so that they can say why they skip.

    return psycopg.connect(url, autocommit=True, options="-c search_path=anabranch")


def sql(url, statement):
    with connect(url) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else []
