// Finds why calls are not protected, from the policy, the daemon and two seconds of traffic.
#include <fmt/core.h>
#include <unistd.h>

#include <nlohmann/json.hpp>

#include "cli/commands.h"
#include "tunnel/daemon/control.h"
#include "tunnel/linux/sockets.h"
#include "tunnel/linux/traffic_probe.h"
#include "tunnel/policy/loader.h"
#include "tunnel/policy/values.h"
#include "tunnel/policy/writer.h"

namespace fectun::cli {
namespace {

using Json = nlohmann::json;

constexpr Duration kWatchTime = 2s;
// A flow with this many packets in that time may be a call.
constexpr uint64_t kCallPackets = 20;
constexpr double kRecentSeconds = 10;
constexpr int kMaxRepeats = 3;

std::string text_of(const Json& object, const char* key) {
  return object.at(key).is_null() ? "" : printable(object.at(key).get<std::string>());
}

bool is_recent(const Json& event) {
  return !event.is_null() && event.at("seconds_ago").get<double>() < kRecentSeconds;
}

class Doctor {
 public:
  explicit Doctor(Policy policy) : policy_(std::move(policy)) {}

  int examine() {
    const Json earlier = Json::parse(request_status(policy_.control_socket));
    fmt::print("Watching traffic for {}; run this during a call.\n", format_duration(kWatchTime));
    std::fflush(stdout);
    try {
      observed_ = observe_traffic(policy_, kWatchTime);
    } catch (const UserError& error) {
      report("note", "traffic", fmt::format("cannot be watched ({})", error.what()),
             "run this with sudo to check ports, the firewall and rp_filter too");
    }
    status_ = Json::parse(request_status(policy_.control_socket));

    if (!status_.at("io_problem").is_null()) {
      report(
          "note", "io_uring unavailable",
          text_of(status_, "io_problem") + "; epoll protects calls as well, for a little more CPU",
          "allow the io_uring system calls in the container's seccomp profile, and set "
          "kernel.io_uring_disabled=0");
    }
    // A daemon from before an upgrade may write the same policy differently.
    if (text_of(status_, "version") == FECTUN_VERSION &&
        text_of(status_, "policy_digest") != digest_of(policy_)) {
      problem("policy not applied", "the file differs from the policy that the daemon runs",
              "run: systemctl reload fectun");
    }
    if (policy_.peers.empty())
      problem("no peers", "the policy lists none",
              "run the `fectun peer add` line that `fectun init` printed at the other end");
    check_tunnel_port(status_.at("send_errors") != earlier.at("send_errors"));
    for (const Json& peer : status_.at("peers")) check_peer(peer);
    check_direct_flows();
    check_delivery();
    if (problems_ > 0) return 1;
    fmt::print("No problem found; {} protected.\n", count_of(protected_flows_, "flow"));
    return 0;
  }

 private:
  void report(std::string_view level, const std::string& topic, const std::string& cause,
              const std::string& remedy) {
    if (++repeats_[topic] <= kMaxRepeats)
      fmt::print("{}: {}: {}\n  remedy: {}\n", level, topic, cause, remedy);
  }

  void problem(const std::string& topic, const std::string& cause, const std::string& remedy) {
    ++problems_;
    report("problem", topic, cause, remedy);
  }

  bool is_local(const Address& address) const {
    return std::ranges::count(local_, address, &LocalAddress::address) > 0;
  }

  void check_tunnel_port(bool sending_fails) {
    const Funnel& funnel = observed_.tunnel;
    const uint16_t port = policy_.listen_port;
    if (funnel.arrived > 0 && funnel.routed == 0 &&
        read_sysctl("net/ipv4/conf/all/rp_filter") != 2 && filters_reverse_path()) {
      problem("rp_filter",
              fmt::format("datagrams for UDP port {} arrive by another device than the route back "
                          "to their sender, and are dropped",
                          port),
              "add that route, or run: sysctl -w net.ipv4.conf.all.rp_filter=2");
    } else if (funnel.arrived > 0 && funnel.allowed == 0) {
      problem("firewall",
              fmt::format("datagrams for UDP port {} reach this host, which drops them", port),
              fmt::format("allow them in the input chain: udp dport {} accept", port));
    }
    if (sending_fails && text_of(status_, "last_send_error") == error_text(EPERM)) {
      problem("firewall", "this host drops the tunnel's outgoing datagrams",
              fmt::format("allow them in the output chain: udp sport {} accept", port));
    } else if (sending_fails) {
      problem("no network", "datagrams cannot be sent: " + text_of(status_, "last_send_error"),
              "give this host an address and a route to its peers");
    }
    if (const Json& mismatch = status_.at("key_mismatch");
        is_recent(mismatch) && mismatch.at("key").is_null()) {
      problem("wrong key",
              fmt::format("{} is calling with a wrong public key for this host",
                          text_of(mismatch, "from")),
              "at that end, set this host's public_key to " + text_of(status_, "public_key"));
    } else if (is_recent(mismatch)) {
      problem(
          "wrong key",
          fmt::format("{} is calling with the key {}, which no peer here has",
                      text_of(mismatch, "from"), text_of(mismatch, "key")),
          "if `fectun peer self` at that end prints this key, make it the peer's public_key here");
    }
  }

  bool filters_reverse_path() const {
    return read_sysctl("net/ipv4/conf/all/rp_filter") == 1 ||
           std::ranges::any_of(local_, [](const LocalAddress& each) {
             return read_sysctl(fmt::format("net/ipv4/conf/{}/rp_filter", each.interface)) == 1;
           });
  }

  // A roaming peer is often switched off, which is no fault while others are up.
  bool is_merely_away(const Json& peer) const {
    const auto listed =
        std::ranges::find(policy_.peers, peer.at("name").get<std::string>(), &PeerPolicy::name);
    const auto is_up = [](const Json& other) { return text_of(other, "state") == "up"; };
    return listed != policy_.peers.end() && listed->behind_nat && !listed->endpoint &&
           std::ranges::any_of(status_.at("peers"), is_up);
  }

  void check_peer(const Json& peer) {
    const std::string name = quote(peer.at("name").get<std::string>());
    const std::string state = text_of(peer, "state");
    if (state == "up") {
      fmt::print("ok: peer {} is up at {}\n", name, text_of(peer, "endpoint"));
    } else if (is_merely_away(peer)) {
      report("note", "peer away", fmt::format("{} roams, and is not connected", name),
             "if it should be, run `fectun doctor` there");
    } else if (!peer.at("dns_problem").is_null()) {
      problem("peer unreachable", fmt::format("{}: {}", name, text_of(peer, "dns_problem")),
              "mend DNS, or give its endpoint as an address");
    } else if (state == "waiting") {
      problem("peer unreachable",
              fmt::format("{} has no endpoint here, and has not connected", name),
              fmt::format("start fectun there with this host as its endpoint, and let UDP port {} "
                          "through to here",
                          policy_.listen_port));
    } else {
      problem("peer unreachable",
              fmt::format("{} does not answer at {}", name, text_of(peer, "endpoint")),
              "check that address and its listen_port, then run `fectun doctor` there: it is "
              "silent if it is "
              "stopped, if its port is blocked, or if either end's public_key is wrong");
    }
    if (const Json& refusal = peer.at("last_refusal"); is_recent(refusal)) {
      problem("policies disagree",
              fmt::format("{} sends {} > {}, which this end refuses: {}", name,
                          text_of(refusal, "source"), text_of(refusal, "destination"),
                          text_of(refusal, "reason")),
              "give both ends the same ports, and list that source in the peer's networks here");
    }
    for (const Json& flow : peer.at("flows")) check_flow(flow, name);
  }

  void check_flow(const Json& flow, const std::string& peer) {
    const std::string ends = text_of(flow, "source") + " > " + text_of(flow, "destination");
    if (flow.at("protected").get<bool>()) {
      ++protected_flows_;
    } else if (!flow.at("disagreement").is_null()) {
      problem("policies disagree",
              fmt::format("{} to {} is {}", ends, peer, text_of(flow, "disagreement")),
              "run `fectun doctor` at that end, and mend its policy");
    }
    const std::optional<Address> destination =
        Address::parse(parse_host_port(text_of(flow, "destination"), 0).host);
    if (text_of(flow, "direction") == "in" && destination &&
        observed_.delivered.routed < observed_.delivered.arrived)
      check_forwarding(*destination, ends);
  }

  // Returns whether forwarding is what stops this flow.
  bool check_forwarding(const Address& destination, const std::string& ends) {
    if (is_local(destination) || forwards_packets(destination.is_v4())) return false;
    problem(
        "forwarding off",
        fmt::format("{} is for another host, but this one does not forward", ends),
        fmt::format("run: sysctl -w {}=1",
                    destination.is_v4() ? "net.ipv4.ip_forward" : "net.ipv6.conf.all.forwarding"));
    return true;
  }

  void check_direct_flows() {
    std::set<FlowKey> seen;
    for (const auto& [key, packets] : observed_.direct) {
      if (packets < kCallPackets || !key.destination.address.is_remote_unicast() ||
          seen.contains(key.reversed()))
        continue;
      seen.insert(key);
      check_direct_flow(key);
    }
  }

  void check_direct_flow(const FlowKey& key) {
    const std::string ends = key.source.text() + " > " + key.destination.text();
    const auto peer = std::ranges::find_if(policy_.peers, [&](const PeerPolicy& each) {
      return each.owns(key.destination.address) || each.owns(key.source.address);
    });
    if (peer == policy_.peers.end()) {
      // With other calls protected, this is more likely a call to someone who has no fectun.
      const Address& remote =
          is_local(key.destination.address) ? key.source.address : key.destination.address;
      const std::string cause =
          fmt::format("{} looks like a call, but no peer's networks hold {}", ends, remote.text());
      const std::string remedy = "if a peer serves that address, add it to that peer's networks";
      return protected_flows_ > 0 ? report("note", "policy misses the address", cause, remedy)
                                  : problem("policy misses the address", cause, remedy);
    }
    if (!is_local(key.source.address) && check_forwarding(key.destination.address, ends)) return;
    // The probe does not record DSCP, so a rule that could match counts as matching.
    const bool named = std::ranges::any_of(policy_.rules, [&](const Rule& rule) {
      return rule.matches(peer->name, key, rule.dscp.empty() ? 0 : rule.dscp[0] << 2);
    });
    if (!named) {
      problem("policy misses the ports",
              fmt::format("{} looks like a call with {}, but no rule names it", ends,
                          quote(peer->name)),
              fmt::format("at both ends, add a range that holds port {} or {} to a rule's ports",
                          key.source.port, key.destination.port));
    }
  }

  void check_delivery() {
    const Funnel& funnel = observed_.delivered;
    if (funnel.arrived < kCallPackets || repeats_.contains("forwarding off")) return;
    if (funnel.routed < funnel.arrived / 2) {
      problem("rp_filter",
              fmt::format(
                  "the kernel drops what fectun delivers on {}, for want of a route back or onward",
                  policy_.interface),
              "add routes to both ends of the call");
    } else if (funnel.allowed < funnel.routed / 2) {
      problem("firewall",
              fmt::format("this host drops what fectun delivers on {}", policy_.interface),
              fmt::format("allow it in the input and forward chains: iifname \"{}\" accept",
                          policy_.interface));
    }
  }

  Policy policy_;
  std::vector<LocalAddress> local_ = local_addresses();
  Observation observed_;
  Json status_;
  std::map<std::string, int> repeats_;
  int problems_ = 0;
  int protected_flows_ = 0;
};

}  // namespace

int doctor(const std::string& policy_path) {
  auto [policy, warnings] = load_policy(policy_path);
  for (const std::string& warning : warnings) fmt::print("{}\n", warning);
  return Doctor(std::move(policy)).examine();
}

}  // namespace fectun::cli
