// What a peer lends to its flows.
#pragma once

#include <fmt/core.h>

#include "tunnel/base/text.h"
#include "tunnel/engine/context.h"
#include "tunnel/engine/path/paths.h"

namespace fectun {

// Past either, flows go unprotected. A voice flow takes about 10 KiB.
inline constexpr size_t kMaxBufferedBytes = size_t{256} << 20;  // for each peer and direction
inline constexpr size_t kMaxWindowPackets = 1024;               // for each flow

struct Judgement {
  wire::Verdict verdict{};
  const Rule* rule = nullptr;
};

struct PeerContext {
  Context& engine;
  uint32_t id;
  const PeerPolicy& policy;
  Paths& paths;
  PeerCounters& counters;
  uint32_t last_exit = 0;
  std::optional<Refusal> last_refusal{};
  Throttle limit_warnings{10s};
  Throttle refusal_warnings{60s};

  // The device by which the calls leave now; 0 if it is not hooked.
  uint32_t exit();
  // Whether the tunnel uses this device, on any of its paths.
  bool leaves_by(uint32_t device);
  Duration round_trip() const { return paths.active().round_trip(); }
  // Whether the peer may deliver a flow whose probe has come with these headers.
  Judgement judge_proven(const FlowKey& key, const FlowKey& inside, uint8_t tos) const;
  void note_refusal(const FlowKey& key, wire::Verdict verdict, Time now);

  void log(Severity severity, std::string_view text) const {
    engine.output.log(severity, fmt::format("peer {}: {}", quote(policy.name), text));
  }

  void note_over_limit(std::string_view what, Time now) {
    ++counters.over_limit;
    if (limit_warnings.allow(now)) log(Severity::kWarning, fmt::format("at the limit of {}", what));
  }

  // For a packet that the policy names, but that the tunnel cannot take.
  void bypass_or_drop(const UdpPacket& packet) {
    ++counters.packets_bypassed;
    engine.bypass(packet);
  }
};

}  // namespace fectun
