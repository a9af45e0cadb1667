// The bits of the packet mark that fectun uses. It leaves the others as they are.
#pragma once

#include <cstdint>

namespace fectun {

inline constexpr uint32_t kCaptureMark = 0x0200'0000;  // route into the TUN
inline constexpr uint32_t kBypassMark = 0x0400'0000;   // the daemon sent it: do not capture
inline constexpr uint32_t kGuardMark = 0x0800'0000;    // must not leave by any other device

}  // namespace fectun
