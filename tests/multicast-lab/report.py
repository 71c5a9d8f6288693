"""What the two calls did, and the tables that show it."""

from dataclasses import dataclass

# The most that a receiver may miss. One whose multicast is cut must be back within a second.
MOST_LOST = 0.2
MOST_LOST_WHEN_CUT = 1.0


@dataclass
class Link:
    """The packets on a host's link while the talker spoke."""

    sent: int
    received: int


@dataclass
class Hearing:
    seconds: float
    ended_on: str


@dataclass
class Call:
    links: dict[str, Link]
    receivers: dict[str, Hearing]
    traffic: dict[str, int]


@dataclass
class Report:
    driver: str
    seconds: int
    cut: str
    unicast: Call
    multicast: Call

    def faults(self) -> list[str]:
        found = []
        for way, call in (("unicast", self.unicast), ("multicast", self.multicast)):
            for name, hearing in call.receivers.items():
                is_cut = call is self.multicast and name == self.cut
                if abs(self.seconds - hearing.seconds) >= (MOST_LOST_WHEN_CUT if is_cut else MOST_LOST):
                    found.append(f"By {way}, {name} heard {hearing.seconds:.2f} s of {self.seconds} s.")
                if hearing.ended_on != ("unicast" if is_cut else way):
                    found.append(f"By {way}, {name} ended on {hearing.ended_on}.")
        return found

    def text(self) -> str:
        calls = (self.unicast, self.multicast)
        links = [["Packets on each link", "by unicast", "by multicast"]]
        for name in ("talker", "server", "router-near", "bystander", *self.unicast.receivers):
            is_source = name in ("talker", "server")
            counts = [call.links[name].sent if is_source else call.links[name].received for call in calls]
            links.append(
                [
                    f"{'from' if is_source else 'to'} {name.removesuffix('-near')}",
                    *(f"{count:,}" for count in counts),
                ]
            )
        heard = [[f"Seconds heard, of {self.seconds}", "by unicast", "by multicast"]]
        for name in self.unicast.receivers:
            label = f"{name}, cut half-way" if name == self.cut else name
            heard.append([label, *(f"{call.receivers[name].seconds:.2f}" for call in calls)])
        counted = [["The server's count", "by unicast", "by multicast"]]
        for key in self.unicast.traffic:
            counted.append([key.replace("_", " "), *(f"{call.traffic[key]:,}" for call in calls)])
        tables = (
            "\n".join(f"{name:<26}{first:>12}{second:>14}" for name, first, second in table)
            for table in (links, heard, counted)
        )
        before, after = (call.links["server"].sent for call in calls)
        lost = self.seconds - self.multicast.receivers[self.cut].seconds
        verdict = (
            f"By multicast the server sent {1 - after / before:.0%} fewer packets. "
            f"{self.cut} lost {lost:.2f} s when its multicast was cut."
        )
        return "\n\n".join([*tables, verdict])
