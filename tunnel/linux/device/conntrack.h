// Asks the kernel what this host's NAT has made of a flow.
#pragma once

#include "tunnel/base/address.h"
#include "tunnel/linux/netlink.h"

namespace fectun {

class Conntrack {
 public:
  // A connection is known by the headers with which each direction enters. Given one, the other.
  std::optional<FlowKey> opposite(const FlowKey& key);

 private:
  Netlink netlink_{NETLINK_NETFILTER};
};

}  // namespace fectun
