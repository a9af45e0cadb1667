// A chain that shows the daemon a few packets of each kind, however many come.
#pragma once

#include <string>

#include "tunnel/linux/device/packet_log.h"
#include "tunnel/linux/nft/batch.h"

namespace fectun {

struct SampledLog {
  Logged why;
  unsigned per_second;
  unsigned burst;

  // Packets are of one kind if they have the same `key`.
  void define(const std::string& chain, const nft::Key& key, uint16_t log_group,
              nft::Batch& batch) const {
    const std::string rates = chain + "_rates";
    batch.add_set(rates, key, {.size = 65536, .timeout = 1s * std::max(burst / per_second, 1U)});
    batch.add_chain(chain);
    batch.add_rule(chain, nft::Rule().exceeds(key, rates, per_second, burst).go_back());
    batch.add_rule(chain, nft::Rule().log(log_group, prefix_of(why)));
  }
};

}  // namespace fectun
