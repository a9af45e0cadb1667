#include "cli/doctor/filter_trial.h"

#include <fmt/core.h>
#include <unistd.h>

#include <thread>

#include "tunnel/crypto/keys.h"
#include "tunnel/linux/sockets.h"
#include "tunnel/wire/probe.h"

namespace fectun {
namespace {

constexpr Duration kTimeToPass = 10ms;

}  // namespace

FilterTrial::FilterTrial()
    : payload_(wire::encode(wire::Probe{{}, random_number(system_random) & wire::kTokenMask})),
      tap_(fmt::format("fectun-{}", getpid()), TunDevice::Layer::kEthernet),
      injector_(tap_.index),
      table_({NFPROTO_INET, fmt::format("fectun_trial_{}", getpid())}) {
  nft::Batch batch = table_.batch();
  batch.add_table();
  const nft::Value ours = nft::value_of(Bytes(payload_).last(16));
  const auto count = [&](const char* chain, nf_inet_hooks hook, int priority) {
    nft::Rule rule = nft::Rule().udp().is({nft::Field::kTransport, 12, 16}, ours).count();
    batch.add_chain(chain, {{hook, priority}});
    batch.add_rule(chain, priority == kAfterFirewall ? rule.drop() : rule);
  };
  count("arrived", NF_INET_PRE_ROUTING, kBeforeFirewall);
  count("local", NF_INET_LOCAL_IN, kBeforeFirewall);
  count("forwarded", NF_INET_FORWARD, kBeforeFirewall);
  count("sent", NF_INET_LOCAL_OUT, kBeforeFirewall);
  count("delivered", NF_INET_LOCAL_IN, kAfterFirewall);
  count("left", NF_INET_POST_ROUTING, kAfterFirewall);
  table_.commit(batch);
}

Funnel FilterTrial::arrive(const FlowKey& key, uint32_t device) {
  injector_.lead_to({device});
  Framing framing;
  std::ranges::copy(tap_address_of(device), framing.hardware.emplace().begin());
  framing.mtu = wire::IpBuilder::kSafeV6Size;
  wire::IpBuilder().build({key, 0, 64, payload_}, framing, [&](Bytes head, Bytes body) {
    std::vector<uint8_t> frame(head.begin(), head.end());
    frame.insert(frame.end(), body.begin(), body.end());
    checked(static_cast<int>(write(tap_.fd.get(), frame.data(), frame.size())),
            "make a packet arrive");
  });
  std::map<std::string, uint64_t> counts = new_counts();
  return {counts["arrived"], counts["local"] + counts["forwarded"],
          counts["delivered"] + counts["left"]};
}

std::optional<bool> FilterTrial::may_leave(const FlowKey& key, uint32_t device) {
  send_raw({key, 0, 64, payload_}, device);
  std::map<std::string, uint64_t> counts = new_counts();
  return counts["sent"] > 0 ? std::optional(counts["left"] > 0) : std::nullopt;
}

std::map<std::string, uint64_t> FilterTrial::new_counts() {
  std::this_thread::sleep_for(kTimeToPass);
  std::map<std::string, uint64_t> added = table_.counts();
  for (auto& [chain, count] : added) {
    const uint64_t before = std::exchange(counts_[chain], count);
    count -= before;
  }
  return added;
}

}  // namespace fectun
