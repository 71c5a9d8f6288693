"""Makes one call by unicast and again by multicast, in a private network, and reports what each cost."""

import argparse
import json
import signal
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path

from network import Failure, Host, Network, run
from programs import GROUP, PLAIN_GROUP, SERVER, Site, seconds_of_tone, write_tone
from report import Call, Hearing, Link, Report
from stay import stay

TALKER = Host("talker", "near", 10)
# It joins nothing, so a switch that snoops sends it nothing.
BYSTANDER = Host("bystander", "near", 9)


def receivers_of(count: int) -> list[Host]:
    """The first half are on the server's switch, and the others are behind the router."""
    near = count // 2
    shares = (("near", near), ("far", count - near))
    return [Host(f"{side}{at}", side, 10 + at) for side, share in shares for at in range(1, share + 1)]


def make_call(site: Site, receivers: list[Host], seconds: int, cut: Host | None) -> Call:
    """Has the talker speak. With `cut` the receivers listen to the bearer, and that one loses it half-way."""
    network, options = site.network, ["--call", GROUP, "--multicast"] if cut else ["--call", PLAIN_GROUP]
    clients = {host: site.client(host, "--record", f"{host.name}.wav", *options) for host in receivers}
    for client in clients.values():
        client.wait_for('"on_multicast"' if cut else '"call_began"')
    traffic, packets = site.traffic(), network.packets()
    talker = site.client(TALKER, "--speak", "tone.wav", *options[:2])
    talker.wait_for('"floor_granted"')
    if cut:
        time.sleep(seconds / 2)
        run(*network.cut_command(cut.name))
    talker.finish(seconds)
    links = {
        name: Link(sent - packets[name][0], received - packets[name][1])
        for name, (sent, received) in network.packets().items()
    }
    ways = {host: client.last_event("on_multicast", "on_unicast") for host, client in clients.items()}
    for client in clients.values():
        client.stop()
    if cut:
        run(*network.cut_command(cut.name, "delete"))
    heard = {
        host.name: Hearing(
            seconds_of_tone(site.folder / f"{host.name}.wav"), (way or "on_unicast").removeprefix("on_")
        )
        for host, way in ways.items()
    }
    return Call(links, heard, {key: count - traffic[key] for key, count in site.traffic().items()})


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/multicast-lab", description=__doc__)
    parser.add_argument(
        "--receivers", type=int, default=8, metavar="N", help="how many listen, from 2 to 100 (8)"
    )
    parser.add_argument(
        "--seconds", type=int, default=10, metavar="N", help="how long each call lasts, from 4 to 600 (10)"
    )
    parser.add_argument(
        "--driver", choices=["socket", "dpdk"], default="socket", help="the packet driver (socket)"
    )
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    parser.add_argument("--stay", action="store_true", help="leave the lab up afterwards, until Ctrl-C")
    parser.add_argument(
        "--binary", type=Path, required=True, metavar="FILE", help="a talkplane to use, and not build"
    )
    arguments = parser.parse_args()
    if not 2 <= arguments.receivers <= 100:
        parser.error("--receivers must be from 2 to 100")
    if not 4 <= arguments.seconds <= 600:
        parser.error("--seconds must be from 4 to 600")
    if not arguments.binary.is_file():
        parser.error(f"there is no file {arguments.binary}")
    return arguments


def run_lab(arguments: argparse.Namespace, undo: ExitStack) -> list[str]:
    """Prints the report, and returns its faults."""
    receivers, seconds = receivers_of(arguments.receivers), arguments.seconds
    folder = Path(undo.enter_context(tempfile.TemporaryDirectory(prefix="multicast-lab-")))
    network = Network()
    undo.callback(network.remove)
    site = Site(network, arguments.binary.resolve(), folder)
    undo.callback(site.stop)

    print(f"Building a network with {len(receivers)} receivers", file=sys.stderr)
    network.build([SERVER, TALKER, BYSTANDER, *receivers])
    site.serve([TALKER, *receivers], arguments.driver)
    write_tone(folder / "tone.wav", seconds)
    print(f"Talking for {seconds} s by unicast", file=sys.stderr)
    unicast = make_call(site, receivers, seconds, None)
    cut = receivers[-1]
    print(f"Talking for {seconds} s by multicast, which {cut.name} loses half-way\n", file=sys.stderr)
    report = Report(arguments.driver, seconds, cut.name, unicast, make_call(site, receivers, seconds, cut))

    faults = report.faults()
    lines = [json.dumps({**asdict(report), "faults": faults})] if arguments.json else [report.text(), *faults]
    print("\n".join(lines), flush=True)
    if arguments.stay:
        stay(site, TALKER, cut)
    return faults


def main() -> int:
    arguments = parse_arguments()
    endings = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    for ending in endings:
        signal.signal(ending, signal.default_int_handler)
    with ExitStack() as undo:
        try:
            return 1 if run_lab(arguments, undo) else 0
        except Failure as failure:
            print(f"error: {failure}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            return 130
        finally:
            # A second Ctrl-C would leave namespaces behind.
            for ending in endings:
                signal.signal(ending, signal.SIG_IGN)


if __name__ == "__main__":
    sys.exit(main())
