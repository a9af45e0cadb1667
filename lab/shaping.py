"""Shapers, as routers have them."""

from lab.hosts import Host


def tc(host: Host, *commands: str) -> None:
    host.run("tc", "-batch", "-", stdin="\n".join(commands) + "\n")


def shape_downloads(host: Host, device: str = "wan", priority: int = 10) -> None:
    """Through an ifb, as SQM does."""
    host.ip(f"link add ifb4{device} up type ifb")
    tc(
        host,
        f"qdisc add dev ifb4{device} root tbf rate 20mbit burst 20000 latency 20ms",
        f"qdisc add dev {device} handle ffff: ingress",
        f"filter add dev {device} parent ffff: protocol all prio {priority} u32 match u32 0 0"
        f" action mirred egress redirect dev ifb4{device}",
    )


def limit_uploads(host: Host, kbit: int, device: str = "wan") -> None:
    tc(host, f"qdisc add dev {device} root tbf rate {kbit}kbit burst 1600 latency 200ms")
