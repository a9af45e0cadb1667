#include "tunnel/linux/traffic_probe.h"

#include <fmt/core.h>
#include <unistd.h>

#include <thread>

#include "tunnel/linux/nftables.h"

namespace fectun {
namespace {

// Counts only; no chain has a verdict. The first runs after the daemon's heartbeat is dropped.
std::string probe_table(const std::string& table, const Policy& policy) {
  std::string text = fmt::format("table inet {} {{\nflags owner\n", table);
  std::string note_flow;
  for (const NftFamily& family : kNftFamilies) {
    text += fmt::format("set direct{} {{ {}; flags dynamic; size 16384; }}\n", family.suffix,
                        family.flow_type());
    note_flow += fmt::format("udp sport != {0} udp dport != {0} add @direct{1} {{ {2} counter }}\n",
                             policy.listen_port, family.suffix, family.flow_of_packet());
  }
  text += fmt::format("chain note {{\n{}}}\n", note_flow);
  for (const char* stage : {"arrived", "routed", "allowed"}) {
    text += fmt::format(R"(counter tunnel_{0} {{}}
counter delivered_{0} {{}}
chain {0} {{
  udp dport {1} counter name "tunnel_{0}"
  iifname "{2}" counter name "delivered_{0}"
}}
)",
                        stage, policy.listen_port, policy.interface);
  }
  int count = 0;
  const auto hook = [&](const char* name, int priority, const std::string& rule) {
    text += fmt::format("chain hook{} {{\ntype filter hook {} priority {}\n{}\n}}\n", count++, name,
                        priority, rule);
  };
  hook("prerouting", -490, "jump arrived");
  for (const char* name : {"input", "forward"}) {
    hook(name, -490, "jump routed");
    hook(name, 490, "jump allowed");
  }
  // Arriving, or leaving, by any device but the loopback and the TUN.
  hook("prerouting", 490, fmt::format(R"(iif != 1 iifname != "{}" jump note)", policy.interface));
  hook(
      "postrouting", 490,
      fmt::format(R"(oif != 1 oifname != "{0}" fib saddr type local jump note)", policy.interface));
  return text + "}\n";
}

}  // namespace

Observation observe_traffic(const Policy& policy, Duration duration) {
  Nftables nftables;
  const std::string table = fmt::format("fectun_doctor_{}", getpid());
  nftables.run(probe_table(table, policy));
  std::this_thread::sleep_for(duration);

  const auto funnel = [&](std::string_view name) {
    const auto count = [&](std::string_view stage) {
      const std::string listing =
          nftables.run(fmt::format("list counter inet {} {}_{}", table, name, stage));
      return std::stoull(listing.substr(listing.find("packets ") + 8));
    };
    return Funnel{count("arrived"), count("routed"), count("allowed")};
  };
  Observation observation{funnel("tunnel"), funnel("delivered"), {}};
  for (const NftFamily& family : kNftFamilies)
    observation.direct.merge(nftables.list_flows(table, std::string("direct") + family.suffix));
  return observation;
}

}  // namespace fectun
