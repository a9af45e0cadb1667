// A chain that shows the daemon a few packets from each sender, however many come.
#pragma once

#include "tunnel/linux/device/packet_log.h"
#include "tunnel/linux/nft/batch.h"

namespace fectun {

struct SampledLog {
  const char* name;
  Logged why;
  unsigned per_second;
  unsigned burst;

  std::string chain(const nft::Family& family) const { return family.named(name); }

  void define(const nft::Family& family, uint16_t log_group, nft::Batch& batch) const {
    const std::string senders = family.named(std::string(name) + "_senders");
    batch.add_set(senders, {family.source}, {.size = 16384, .timeout = 1s});
    batch.add_chain(chain(family));
    batch.add_rule(chain(family),
                   nft::Rule().exceeds({family.source}, senders, per_second, burst).accept());
    batch.add_rule(chain(family), nft::Rule().log(log_group, prefix_of(why)));
  }
};

}  // namespace fectun
