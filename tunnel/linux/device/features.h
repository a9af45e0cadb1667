// What a kernel may lack or forbid, and fectun can do without. Each is found by trying it.
#pragma once

#include <fmt/core.h>
#include <unistd.h>

#include "tunnel/linux/nft/table.h"

namespace fectun {

inline bool kernel_accepts(uint8_t family, const std::function<void(nft::Batch&)>& define) {
  return nft::Table({family, fmt::format("fectun_feature_{}", gettid())}).accepts(define);
}

inline bool kernel_accepts(uint8_t family, const nft::Rule& rule) {
  return kernel_accepts(family, [&](nft::Batch& batch) {
    batch.add_chain("trial");
    batch.add_rule("trial", rule);
  });
}

inline bool kernel_has_ipsec() {
  return kernel_accepts(NFPROTO_INET, nft::Rule().is(nft::kHasIpsec, {1}));
}

// In a user namespace it may not.
inline bool kernel_rewrites_frames() {
  return kernel_accepts(NFPROTO_NETDEV, nft::Rule().assign(nft::kLinkDestination, nft::Value(6)));
}

}  // namespace fectun
