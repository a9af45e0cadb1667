// Whether this kernel has what fectun needs, found by trying it.
#pragma once

#include <string>

namespace fectun {

inline constexpr const char* kKernelNeeds =
    "fectun needs nftables with its egress hook, as in Linux 5.16 and later or RHEL 9, and the "
    "modules nft_fwd_netdev, nft_numgen, nfnetlink_log, sch_ingress, cls_u32 and act_mirred";

// Empty if it has. This leaves the host's network alone; call it before any thread is started.
std::string find_missing_support();

}  // namespace fectun
