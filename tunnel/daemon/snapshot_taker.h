// Gathers a Snapshot from another thread, in slices between which the packet loop goes on.
#pragma once

#include "tunnel/daemon/data_plane.h"

namespace fectun {

Snapshot take_snapshot(Mailbox& loop, DataPlane& plane, bool with_flows);

}  // namespace fectun
