// Runs nftables commands in this process, through libnftables.
#pragma once

#include <map>
#include <memory>
#include <string>

#include "tunnel/base/address.h"

struct nft_ctx;

namespace fectun {

// A table made with `flags owner` belongs to this object: other programs cannot change or flush
// it, and the kernel removes it when the object, or the process, ends.
class Nftables {
 public:
  Nftables();

  // One transaction. Returns what it printed, or throws UserError.
  std::string run(const std::string& commands);

  // The elements of a set whose type is kFlowType, each with its count of packets if it has one.
  std::map<FlowKey, uint64_t> list_flows(const std::string& table, const std::string& set);

 private:
  std::unique_ptr<nft_ctx, void (*)(nft_ctx*)> context_;
};

// The words that differ between IPv4 and IPv6.
struct NftFamily {
  bool v4;
  const char* suffix;
  const char* header;
  const char* address_type;

  std::string flow_type() const;
  // A packet's flow, as flow_type().
  std::string flow_of_packet() const;
};
inline constexpr std::array<NftFamily, 2> kNftFamilies{
    {{true, "4", "ip", "ipv4_addr"}, {false, "6", "ip6", "ipv6_addr"}}};

std::string nft_element(const FlowKey& key);

}  // namespace fectun
