// The parts of a packet that rules can read, and the values to compare them with.
#pragma once

#include <netinet/in.h>
// The kernel's headers must follow the C library's.
#include <linux/netfilter.h>
#include <linux/netfilter/nf_tables.h>

#include <vector>

#include "tunnel/base/address.h"

namespace fectun::nft {

// The kernel ignores these. They let `nft list` print our sets.
enum Type : uint8_t {
  kNfproto = 2,
  kInteger = 4,
  kIpv4Address = 7,
  kIpv6Address = 8,
  kIpProtocol = 12,
  kPort = 13,
  kMark = 19,
  kDeviceIndex = 20,
  kTrafficClass = 23,
  kDeviceName = 41,
};

struct Field {
  enum Source : uint8_t { kLink, kNetwork, kTransport, kMeta, kRoute, kConntrack };

  Source source;
  uint32_t at;  // an offset in a header, or else the kernel's name for the field
  uint32_t size;
  Type type = kInteger;
  std::optional<uint8_t> direction{};  // of a connection, for one of its addresses or ports
};
// Several fields side by side, each padded to four bytes.
using Key = std::vector<Field>;

inline constexpr Field kFamily{Field::kMeta, NFT_META_NFPROTO, 1, kNfproto};
inline constexpr Field kProtocol{Field::kMeta, NFT_META_L4PROTO, 1, kIpProtocol};
inline constexpr Field kPacketMark{Field::kMeta, NFT_META_MARK, 4, kMark};
inline constexpr Field kPacketType{Field::kMeta, NFT_META_PKTTYPE, 1};
inline constexpr Field kPriority{Field::kMeta, NFT_META_PRIORITY, 4, kTrafficClass};
inline constexpr Field kInputDevice{Field::kMeta, NFT_META_IIF, 4, kDeviceIndex};
inline constexpr Field kOutputDevice{Field::kMeta, NFT_META_OIF, 4, kDeviceIndex};
// For sets, whose indexes `nft list` would print as names, which need not exist when that is
// loaded.
inline constexpr Field kOutputName{Field::kMeta, NFT_META_OIFNAME, 16, kDeviceName};
inline constexpr Field kSourcePort{Field::kTransport, 0, 2, kPort};
inline constexpr Field kDestinationPort{Field::kTransport, 2, 2, kPort};
inline constexpr Field kLinkDestination{Field::kLink, 0, 6};
inline constexpr Field kLinkType{Field::kLink, 12, 2};
inline constexpr Field kHasIpsec{Field::kRoute, NFT_RT_XFRM, 1};
inline constexpr unsigned kLoopback = 1;

using Value = std::vector<uint8_t>;

// As headers hold numbers.
Value big_endian(uint64_t number, size_t size);
// As the kernel holds marks and device indexes.
Value native(uint32_t number);
Value value_of(Bytes bytes);
// As the kernel holds the name of a device, or of its kind.
Value padded(const std::string& name);
Value joined(std::initializer_list<Value> parts);
// For Family::flow().
Value value_of(const FlowKey& flow);
FlowKey flow_from(Bytes value);

// What differs between IPv4 and IPv6.
struct Family {
  bool v4;
  const char* suffix;  // for the names of sets and chains
  uint8_t number;
  Field source;
  Field destination;

  std::string named(const std::string& stem) const { return stem + suffix; }
  Key flow() const { return {source, kSourcePort, destination, kDestinationPort}; }
};
inline constexpr std::array<Family, 2> kFamilies{{
    {true,
     "4",
     NFPROTO_IPV4,
     {Field::kNetwork, 12, 4, kIpv4Address},
     {Field::kNetwork, 16, 4, kIpv4Address}},
    {false,
     "6",
     NFPROTO_IPV6,
     {Field::kNetwork, 8, 16, kIpv6Address},
     {Field::kNetwork, 24, 16, kIpv6Address}},
}};

inline const Family& family_of(const Address& address) {
  return kFamilies[address.is_v4() ? 0 : 1];
}

}  // namespace fectun::nft
