// What the host's routes say of its addresses, its LANs and its ways out.
#pragma once

#include <set>
#include <vector>

#include "tunnel/engine/host/host_survey.h"
#include "tunnel/linux/netlink.h"

namespace fectun {

struct Uplinks {
  HostSurvey host;
  std::set<uint32_t> devices;                       // with a default route, in any table
  std::set<std::pair<uint32_t, Address>> gateways;  // of those routes, each with its device
  std::vector<Network> lans;                        // disjoint
};

Uplinks survey_uplinks(Netlink& netlink);

}  // namespace fectun
