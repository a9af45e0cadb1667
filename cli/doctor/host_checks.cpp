// What this host does to the tunnel, and to what it delivers.
#include <fmt/core.h>

#include <net/if.h>

#include "cli/doctor/examination.h"
#include "tunnel/base/text.h"
#include "tunnel/linux/device/shaper_passes.h"
#include "tunnel/policy/writer.h"

namespace fectun::cli {
namespace {

bool filters_reverse_path(const Examination& exam) {
  return read_sysctl("net/ipv4/conf/all/rp_filter") == 1 ||
         std::ranges::any_of(exam.local, [](const LocalAddress& each) {
           return read_sysctl(fmt::format("net/ipv4/conf/{}/rp_filter", each.interface)) == 1;
         });
}

void check_tunnel_port(Examination& exam) {
  const bool sending_fails = exam.status.at("send_errors") != exam.earlier.at("send_errors");
  const Funnel& funnel = exam.observed.tunnel;
  const uint16_t port = exam.policy.listen_port;
  if (funnel.arrived > 0 && funnel.routed == 0 && read_sysctl("net/ipv4/conf/all/rp_filter") != 2 &&
      filters_reverse_path(exam)) {
    exam.problem(
        "rp_filter",
        fmt::format("datagrams for UDP port {} arrive by another device than the route back "
                    "to their sender, and are dropped",
                    port),
        "add that route, or run: sysctl -w net.ipv4.conf.all.rp_filter=2");
  } else if (funnel.arrived > 0 && funnel.allowed == 0) {
    exam.problem("firewall",
                 fmt::format("datagrams for UDP port {} reach this host, which drops them", port),
                 fmt::format("allow them in the input chain: udp dport {} accept", port));
  }
  if (sending_fails && text_of(exam.status, "last_send_error") == error_text(EPERM)) {
    exam.problem("firewall", "this host drops the tunnel's outgoing datagrams",
                 fmt::format("allow them in the output chain: udp sport {} accept", port));
  } else if (sending_fails) {
    // One peer's address may be of a family that this host lacks, while the rest are served.
    exam.report(exam.peers_up() < exam.policy.peers.size(), "no network",
                "datagrams cannot be sent: " + text_of(exam.status, "last_send_error"),
                "give this host an address and a route to its peers");
  }
}

void check_ingress(Examination& exam, const std::string& device) {
  Netlink netlink(NETLINK_ROUTE);
  if (!counts_twice(list_ingress_filters(netlink, if_nametoindex(device.c_str())))) return;
  exam.problem("ingress shaper",
               fmt::format("a filter on {} shapes or polices each protected packet twice, since "
                           "fectun's own cannot be put ahead of it",
                           printable(device)),
               "give that filter a `prio` above 1");
}

void check_keys(Examination& exam) {
  if (!is_recent(exam.status, "key_mismatch")) return;
  const Json& mismatch = exam.status.at("key_mismatch");
  // With every peer up, it is a stranger.
  const bool matters = exam.peers_up() < exam.policy.peers.size() || exam.policy.peers.empty();
  if (mismatch.at("key").is_null()) {
    exam.report(matters, "wrong key",
                fmt::format("{} is connecting with a wrong public key for this host",
                            text_of(mismatch, "from")),
                "at that end, set this host's public_key to " + text_of(exam.status, "public_key"));
  } else {
    exam.report(
        matters, "wrong key",
        fmt::format("{} is connecting with the key {}, which no peer here has",
                    text_of(mismatch, "from"), text_of(mismatch, "key")),
        "if `fectun peer self` at that end prints this key, make it the peer's public_key here");
  }
}

}  // namespace

void check_host(Examination& exam) {
  if (!exam.status.at("io_problem").is_null()) {
    exam.note("io_uring unavailable",
              text_of(exam.status, "io_problem") +
                  "; epoll protects calls as well, for a little more CPU",
              "allow the io_uring system calls in the container's seccomp profile, and set "
              "kernel.io_uring_disabled=0");
  }
  if (text_of(exam.status, "policy_digest") != digest_of(exam.policy)) {
    exam.problem("policy not applied", "the file differs from the policy that the daemon runs",
                 "run: fectun reload");
  }
  if (exam.status.at("strained").get<bool>()) {
    exam.problem("short of CPU", "this daemon fell behind, so it leaves calls unprotected for now",
                 "raise its CPUQuota or its container's limit, or stop what keeps the host busy");
  }
  if (exam.policy.peers.empty())
    exam.problem("no peers", "the policy lists none",
                 "run the `fectun peer add` line that `fectun init` printed at the other end");
  if (const std::string problem = text_of(exam.status, "capture_problem"); !problem.empty())
    exam.problem("capture", problem, "restart fectun");
  if (const std::string problem = text_of(exam.status, "guard_problem"); !problem.empty())
    exam.problem("guard", problem, "mend that; fectun keeps trying");
  for (const Json& device : exam.status.at("devices")) check_ingress(exam, device);
  check_tunnel_port(exam);
  check_keys(exam);
}

}  // namespace fectun::cli
