"""The packaged server in the guest, and calls to it from the host."""

import array
import json
import math
import subprocess
import urllib.request
import wave
from collections.abc import Callable
from pathlib import Path

from guest import Failure, Guest, host, wait_for

SITE = "/etc/talkplane/site.toml"
SIP = "198.51.100.2"
SPEECH_SECONDS = 2
USERS = ["alice", "bob", "carol"]


class Server:
    def __init__(self, guest: Guest, client: Path) -> None:
        self.guest, self.client, self.work = guest, client, guest.work
        with wave.open(str(self.work / "tone.wav"), "wb") as tone:
            tone.setparams((1, 2, 16000, 0, "NONE", ""))
            samples = (int(9000 * math.sin(at * 0.17)) for at in range(16000 * SPEECH_SECONDS))
            tone.writeframes(array.array("h", samples).tobytes())

    def configure(self, media: str) -> None:
        ids = [f"sip:{user}@example.org" for user in USERS]
        users = "".join(f'[[user]]\nid = "{id}"\npassword = "secret"\n' for id in ids)
        self.guest.run(f"""cat > {SITE} <<'END'
domain = "example.org"
[sip]
listen = ["udp:0.0.0.0:5060", "udp:[::]:5060"]
[api]
listen = "0.0.0.0:8080"
token = "a-token-for-the-lab-alone"
[media]
driver = "dpdk"
ports = "20000-20019"
max_legs = 1000
{media}
{users}
[[group]]
id = "sip:fire@example.org"
model = "chat"
hang_time = "10m"
members = {json.dumps(ids)}
timers = {{ t1 = "30s" }}
END""")

    def remedies(self) -> list[str]:
        """The commands that `talkplane check` says to run."""
        report = self.guest.run(f"talkplane check --config {SITE}")
        return [line.strip() for line in report.splitlines() if line.startswith("    ")]

    def start(self, media: str) -> None:
        self.configure(media)
        self.guest.run("""systemctl stop talkplane; journalctl --quiet --rotate --vacuum-time=1us
            systemctl start talkplane""")
        host("ip neighbour flush dev lab")
        self.wait_for("link_up", 1)

    def log(self) -> str:
        return self.guest.run("journalctl --quiet --no-pager --output cat --unit talkplane")

    def expect_in_log(self, text: str) -> None:
        wait_for(f"{text!r} in the log", lambda: text in self.log())

    def metric(self, name: str) -> int | None:
        """The sum of a metric's samples, or None while the server does not answer."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            lines = opener.open(f"http://{SIP}:8080/metrics", timeout=5).read().decode().splitlines()
        except OSError:
            return None
        return sum(int(line.split()[-1]) for line in lines if line.startswith(f"talkplane_{name}"))

    def wait_for(self, metric: str, value: int) -> None:
        wait_for(f"{metric} to be {value}", lambda: self.metric(metric) == value)

    def call(self, sip: str = SIP, meanwhile: Callable[[], object] = lambda: None) -> None:
        """Has three users join a call. After `meanwhile`, one speaks, and the others must hear it."""
        clients = {}
        try:
            for user in USERS:
                command = [str(self.client), "client", "--server", f"{sip}:5060", "--interactive", "--codec", "pcma"]
                command += ["--user", f"sip:{user}@example.org", "--password", "secret"]
                pipe = subprocess.PIPE
                clients[user] = subprocess.Popen(
                    command, cwd=self.work, stdin=pipe, stdout=pipe, stderr=subprocess.STDOUT, text=True
                )
                order(clients[user], "call sip:fire@example.org")
            meanwhile()
            order(clients["alice"], "speak tone.wav")
            for user in USERS[1:]:
                order(clients[user], f"save {user}.wav")
                # An emulated processor is sometimes so late that the server sheds voice.
                if (heard := seconds_of_tone(self.work / f"{user}.wav")) < SPEECH_SECONDS / 2:
                    raise Failure(f"{user} heard {heard} s of {SPEECH_SECONDS} s")
            for client in clients.values():
                order(client, "hang-up")
        finally:
            for client in clients.values():
                client.kill()
                client.wait()


def order(client: "subprocess.Popen[str]", command: str) -> None:
    """Gives a client a command, and waits until it has carried that out."""
    assert client.stdin and client.stdout
    print(command, file=client.stdin, flush=True)
    said = ""
    for line in client.stdout:
        said += line
        if line.split()[-1:] == ["ok"]:
            return
        if "error" in line:
            break
    raise Failure(f"a client could not {command}: {said}")


def seconds_of_tone(path: Path) -> float:
    with wave.open(str(path)) as recording:
        samples = array.array("h", recording.readframes(recording.getnframes()))
    loud = [at for at in range(0, len(samples), 320) if max(samples[at : at + 320]) > 4000]
    return len(loud) / 50
