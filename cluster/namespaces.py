#!/usr/bin/env python3
"""A real three-node Ray cluster on one Linux machine, in namespaces. Needs root.

    python cluster/namespaces.py distopt run ieee57-day --backend ray --address 10.77.0.1:6379

The command runs on the head node. Each node has its own network, processes, host name and Ray
folders. The network has no route out, and all of it goes when this program ends.
"""

import os
import secrets
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

ADDRESS = "10.77.0.1:6379"

_SPACES = ["--net", "--pid", "--mount", "--uts"]
# The node's first process. It ends when its standard input closes, and takes the node with it.
_BOOT = """
hostname "$0" && ip link set lo up || exit
for folder in /dev/shm "$@"; do mount -t tmpfs tmpfs "$folder" || exit; done
echo ready && read -r _
"""


def obstacle() -> str | None:
    """Why no cluster can be built here, if that is so."""
    if missing := [tool for tool in ("unshare", "nsenter", "ip") if not shutil.which(tool)]:
        return f"needs {', '.join(missing)} (Linux: util-linux and iproute2)"
    script = "ip link add lan type bridge && ip link add type veth && mount -t tmpfs tmpfs /dev/shm"
    trial = subprocess.run(
        ["unshare", *_SPACES, "--fork", "sh", "-c", script], capture_output=True, text=True
    )
    return f"cannot make namespaces: {trial.stderr.strip()}" if trial.returncode else None


class Node:
    def __init__(self, number: int, environment: Mapping[str, str], private: Sequence[str]) -> None:
        self.number, self.environment = number, dict(environment)
        unshare = ["unshare", *_SPACES, "--mount-proc", "--kill-child"]
        boot = [*unshare, "sh", "-c", _BOOT, f"node{number}", *private]
        self._keeper = subprocess.Popen(
            boot, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
        )
        if self._keeper.stdout is None or not self._keeper.stdout.readline():
            raise RuntimeError(f"node {number} did not start")
        self.pid = self._keeper.pid

    def command(self, *words: str) -> list[str]:
        spaces = {"net": "net", "pid": "pid_for_children", "mount": "mnt", "uts": "uts"}
        enter = [f"--{flag}=/proc/{self.pid}/ns/{name}" for flag, name in spaces.items()]
        return ["nsenter", *enter, "env", f"--chdir={os.getcwd()}", *words]

    def run(self, *words: str) -> None:
        with tempfile.TemporaryFile("w+") as log:  # Ray's daemons would hold a pipe open
            if subprocess.call(self.command(*words), env=self.environment, stdout=log, stderr=log):
                log.seek(0)
                raise RuntimeError(f"{' '.join(words)} failed on node {self.number}:\n{log.read()}")

    def kill(self) -> None:
        """Ends every process of the node at once, as a power cut would."""
        self._keeper.kill()
        self._keeper.communicate()


class Cluster:
    def __init__(self, nodes: int = 3) -> None:
        self.nodes: list[Node] = []
        self._ray_folder = tempfile.mkdtemp(prefix="ray")
        self.environment = os.environ | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_TMPDIR": self._ray_folder,
            "RAY_health_check_period_ms": "1000",
        }
        try:
            for _ in range(nodes):
                self.add_node()
        except BaseException:
            self.close()
            raise

    def add_node(self, hidden: Sequence[str] = (), **variables: str) -> Node:
        """A node with one core. To it, the `hidden` folders are empty."""
        number = len(self.nodes) + 1
        node = Node(number, self.environment | variables, [self._ray_folder, *hidden])
        self.nodes.append(node)
        head, address = self.nodes[0], f"10.77.0.{number}"
        if node is head:
            head.run("ip", "link", "add", "lan", "type", "bridge")
            role = ["--head", "--include-dashboard=false"]
        else:
            link = f"to{number}"
            peer = ["peer", "name", "lan", "netns", str(node.pid)]
            in_head = ["nsenter", f"--net=/proc/{head.pid}/ns/net", "ip", "link"]
            subprocess.run([*in_head, "add", link, "type", "veth", *peer], check=True)
            subprocess.run([*in_head, "set", link, "master", "lan", "up"], check=True)
            role = [f"--address={ADDRESS}"]
        node.run("ip", "address", "add", f"{address}/24", "dev", "lan")
        node.run("ip", "link", "set", "lan", "up")
        sizes = ["--num-cpus=1", "--object-store-memory=200000000"]
        node.run("ray", "start", *role, f"--node-ip-address={address}", *sizes)
        return node

    def close(self) -> None:
        while self.nodes:
            self.nodes.pop().kill()
        shutil.rmtree(self._ray_folder, ignore_errors=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    if reason := obstacle():
        sys.exit(reason)
    with Cluster() as cluster:
        sys.exit(subprocess.call(cluster.nodes[0].command(*sys.argv[1:]), env=cluster.environment))
