#include "cli/doctor/traffic_watch.h"

#include <fmt/core.h>
#include <net/if.h>
#include <unistd.h>

#include <thread>

#include "tunnel/linux/nft/table.h"

namespace fectun {
namespace {

void define_noting(uint16_t port, nft::Batch& batch) {
  batch.add_chain("note");
  for (const nft::Field& field : {nft::kSourcePort, nft::kDestinationPort})
    batch.add_rule("note", nft::Rule().is(field, nft::big_endian(port, 2)).accept());
  // WireGuard's data, which is no call whatever it carries.
  batch.add_rule("note", nft::Rule().is({nft::Field::kTransport, 8, 4}, {4, 0, 0, 0}).accept());
  for (const nft::Family& family : nft::kFamilies) {
    const std::string set = family.named("direct");
    batch.add_set(set, family.flow(), {.size = 16384});
    batch.add_rule("note", nft::Rule().of(family).count_each(family.flow(), set));
  }
}

// It only counts: no chain drops or changes a packet.
void define_table(const Policy& policy, nft::Batch& batch) {
  const nft::Value tun = nft::native(if_nametoindex(policy.interface.c_str()));
  const nft::Value loopback = nft::native(nft::kLoopback);
  batch.add_table();
  define_noting(policy.listen_port, batch);
  int hooks = 0;
  const auto hook = [&](nf_inet_hooks number, int priority, const nft::Rule& rule) {
    const std::string chain = fmt::format("hook{}", hooks++);
    batch.add_chain(chain, {{number, priority}});
    batch.add_rule(chain, rule);
  };
  const auto stage = [&](const std::string& name, std::initializer_list<nf_inet_hooks> numbers,
                         int priority) {
    batch.add_chain(name);
    batch.add_rule(name, nft::Rule().count());
    const nft::Value port = nft::big_endian(policy.listen_port, 2);
    for (const nf_inet_hooks number : numbers)
      hook(number, priority, nft::Rule().udp().is(nft::kDestinationPort, port).jump(name));
  };
  batch.add_chain("forwarded", {{NF_INET_FORWARD, kBeforeFirewall}});
  batch.add_rule("forwarded", nft::Rule().count());
  stage("arrived", {NF_INET_PRE_ROUTING}, kBeforeFirewall);
  stage("routed", {NF_INET_LOCAL_IN, NF_INET_FORWARD}, kBeforeFirewall);
  stage("allowed", {NF_INET_LOCAL_IN, NF_INET_FORWARD}, kAfterFirewall);

  // Arriving, or leaving from this host itself, by any device but the loopback and the TUN.
  const auto by_real_device = [&](const nft::Field& device) {
    return nft::Rule().udp().is_not(device, loopback).is_not(device, tun);
  };
  hook(NF_INET_PRE_ROUTING, kAfterFirewall, by_real_device(nft::kInputDevice).jump("note"));
  hook(NF_INET_POST_ROUTING, kBeforeFirewall,
       by_real_device(nft::kOutputDevice).is(nft::kInputDevice, nft::native(0)).jump("note"));
}

}  // namespace

Observation observe_traffic(const Policy& policy, Duration duration) {
  nft::Table table({NFPROTO_INET, fmt::format("fectun_doctor_{}", getpid())});
  nft::Batch batch = table.batch();
  define_table(policy, batch);
  table.commit(batch);
  std::this_thread::sleep_for(duration);

  std::map<std::string, uint64_t> counts = table.counts();
  Observation observation{
      {counts["arrived"], counts["routed"], counts["allowed"]}, counts["forwarded"], {}};
  for (const nft::Family& family : nft::kFamilies)
    observation.direct.merge(table.flows_in(family.named("direct")));
  return observation;
}

}  // namespace fectun
